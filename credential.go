package stepup

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// Kind is a type of credential. One that this package does not know keeps the
// name that the server gave it.
type Kind string

// The kinds of credential that there is a method for.
const (
	KindEmail    Kind = "email"
	KindPhone    Kind = "phoneNumber"
	KindWallet   Kind = "blockchain"
	KindSocial   Kind = "oauth"
	KindExternal Kind = "externalUser" // a user of the app's own auth

	KindTOTP         Kind = "totp"
	KindPasskey      Kind = "passkey"
	KindRecoveryCode Kind = "recoveryCode"
)

// Chain is a family of blockchains, by the name that credentials have for it.
type Chain string

// The commonest chains. A credential on another chain has Dynamic's name for it.
const (
	ChainEVM    Chain = "eip155"
	ChainSolana Chain = "solana"
)

// Credential is something that a user can prove. Which fields are set depends
// on its Kind. Their text comes from users: show it through String, or escape it.
type Credential struct {
	ID    string
	Kind  Kind
	Alias string // the user's name for a factor

	Email string

	Phone       string // the national number, in digits
	CallingCode string // such as 1, with no plus sign
	Country     string // such as US; may be empty

	Address  string
	Chain    Chain
	Embedded bool // a wallet that Dynamic holds: it can be exported, but cannot be used as proof

	Provider string // a social provider, such as github
	Username string // the name at that provider, or an external user's id
}

// kindOtherDevice is an MFA device that is not TOTP, such as the email device that
// the API lists and no official client uses.
const kindOtherDevice Kind = "mfaDevice"

var recoveryCode = Credential{ID: "recovery", Kind: KindRecoveryCode}

// family says how a kind of credential is listed, dated and removed.
type family int

const (
	familyReauth family = iota + 1 // it is in the user's credentials, and MFA outranks it
	familyDevice                   // an MFA device, whose proof names it by its id
	familyOtherFactor
)

// kinds has one row for each kind that the client knows.
var kinds = map[Kind]struct {
	name   string // for a person
	family family
	// route proves it. A kind with none never counts under ConfirmMinAge.
	route string
}{
	KindEmail:        {"email", familyReauth, "emailVerifications/verify"},
	KindPhone:        {"phone", familyReauth, "smsVerifications/verify"},
	KindWallet:       {"wallet", familyReauth, "wallets/verify"},
	KindSocial:       {"account", familyReauth, "providers/{provider}/verify"},
	KindExternal:     {"external account", 0, "externalAuth/verify"},
	KindTOTP:         {"authenticator app", familyDevice, "users/mfa/auth/totp"},
	KindPasskey:      {"passkey", familyOtherFactor, "users/mfa/auth/passkey"},
	KindRecoveryCode: {"recovery code", familyOtherFactor, ""},
}

// String names the credential for a person, as in "email ada@example.com". It
// has no control characters.
func (c Credential) String() string {
	kind := cmp.Or(kinds[c.Kind].name, string(c.Kind))
	if c.Kind == KindSocial {
		kind = cmp.Or(c.Provider, "social") + " " + kind
	}
	detail := cmp.Or(c.Address, c.Username, c.Email, c.Alias)
	if c.Phone != "" {
		detail = "+" + c.CallingCode + " " + c.Phone
	}
	return text.Plain(strings.TrimSpace(kind + " " + detail))
}

func (c Credential) isFactor() bool { return c.isDevice() || kinds[c.Kind].family == familyOtherFactor }
func (c Credential) isDevice() bool { return kinds[c.Kind].family == familyDevice }
func (c Credential) isReauth() bool { return kinds[c.Kind].family == familyReauth }

func (c Credential) proofRoute() string {
	return strings.Replace(kinds[c.Kind].route, "{provider}", c.Provider, 1)
}

var (
	embeddedNames     = []string{"dynamicwaas", "turnkey", "turnkeyhd", "zerodev"}
	embeddedProviders = []string{"embeddedWallet", "smartContractWallet"}
)

func credentialFrom(w wire.Credential) Credential {
	c := Credential{
		ID: w.ID, Kind: Kind(w.Format), Email: w.Email,
		Phone: w.PhoneNumber, CallingCode: strings.TrimPrefix(w.PhoneCountryCode, "+"), Country: w.ISOCountryCode,
		Address: w.Address, Chain: Chain(w.Chain), Provider: w.OAuthProvider, Username: w.OAuthUsername,
		Embedded: slices.Contains(embeddedNames, strings.ToLower(w.WalletName())) || slices.Contains(embeddedProviders, w.WalletProvider),
	}
	if c.Kind == KindExternal {
		c.Username = w.PublicIdentifier
	}
	return c
}

// userCredential is one of the user's credentials.
type userCredential struct {
	Credential
	signsIn  bool
	lastUsed bool // it is the one that the user last signed in with or selected

	verifiedAt time.Time // zero if Dynamic gave no date that can be read
}

type userCredentials []userCredential

func credentialsOf(user *wire.User) userCredentials {
	creds := make(userCredentials, len(user.Credentials))
	for i, cred := range user.Credentials {
		creds[i] = userCredential{
			Credential: credentialFrom(cred), signsIn: cred.SignInEnabled,
			lastUsed: cred.ID == user.LastCredentialID, verifiedAt: cred.VerifiedAt.Value,
		}
	}
	return creds
}

func (creds userCredentials) index(id string) int {
	return slices.IndexFunc(creds, func(c userCredential) bool { return c.ID == id })
}

// TOTPDevice is a new authenticator app, which counts once ConfirmTOTP accepts it.
type TOTPDevice struct {
	ID     string
	Secret string // in base32
	URI    string // otpauth://, for a QR code
}

// Format prints the device without its secret.
func (d TOTPDevice) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "TOTPDevice{ID: %q, Secret: %s}", d.ID, text.Hide(d.Secret))
}

// LogValue logs what Format prints.
func (d TOTPDevice) LogValue() slog.Value { return printed(d) }

func isExternal(c Credential) bool { return c.Kind == KindExternal }
