package stepuptest

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

const (
	formatEmail    = "email"
	formatPhone    = "phoneNumber"
	formatWallet   = "blockchain"
	formatSocial   = "oauth"
	formatExternal = "externalUser"
)

type credential struct {
	ID               string `json:"id"`
	Format           string `json:"format"`
	SignInEnabled    bool   `json:"signInEnabled"`
	PublicIdentifier string `json:"public_identifier,omitempty"`
	Email            string `json:"email,omitempty"`
	Phone            string `json:"phoneNumber,omitempty"`
	CallingCode      string `json:"phoneCountryCode,omitempty"`
	Country          string `json:"isoCountryCode,omitempty"`
	Address          string `json:"address,omitempty"`
	Chain            string `json:"chain,omitempty"`
	WalletName       string `json:"wallet_name,omitempty"`
	WalletProvider   string `json:"wallet_provider,omitempty"`
	Provider         string `json:"oauth_provider,omitempty"`
	Username         string `json:"oauth_username,omitempty"`

	VerifiedAt time.Time `json:"verifiedAt"`

	embeddedJSON
}

func emailCredential(address string) credential {
	return credential{Format: formatEmail, SignInEnabled: true, PublicIdentifier: strings.ToLower(address), Email: strings.ToLower(address)}
}

func phoneCredential(country, callingCode, number string) credential {
	return credential{
		Format: formatPhone, SignInEnabled: true, PublicIdentifier: "+" + callingCode + number,
		Country: country, CallingCode: callingCode, Phone: number,
	}
}

func walletCredential(chain, address string) credential {
	c := credential{
		Format: formatWallet, SignInEnabled: true, PublicIdentifier: address,
		Address: address, Chain: chain, WalletName: "unknown", WalletProvider: "browserExtension",
	}
	if chain == "eip155" {
		c.PublicIdentifier = strings.ToLower(address)
	}
	return c
}

func socialCredential(provider, username string) credential {
	return credential{Format: formatSocial, SignInEnabled: true, PublicIdentifier: username, Provider: provider, Username: username}
}

func externalCredential(subject string) credential {
	return credential{Format: formatExternal, SignInEnabled: true, PublicIdentifier: subject}
}

func (u *User) add(c credential) *credential {
	c.ID, c.VerifiedAt = newID(), u.server.Now().UTC()
	u.credentials = append(u.credentials, &c)
	return &c
}

func (u *User) firstOf(format string) *credential {
	if i := slices.IndexFunc(u.credentials, func(c *credential) bool { return c.Format == format }); i >= 0 {
		return u.credentials[i]
	}
	return nil
}

// owner finds who has linked a credential like this one.
func (s *state) owner(like credential) (*User, *credential) {
	for _, u := range s.users {
		for _, c := range u.credentials {
			if c.Format == like.Format && c.Provider == like.Provider && c.PublicIdentifier == like.PublicIdentifier {
				return u, c
			}
		}
	}
	return nil, nil
}

// admit runs before a verify route looks at its proof. A request with scopes is a
// step-up, so re-auth must be allowed. One without is a link, and needs a token.
func (c *call) admit(scopes []string) error {
	if len(scopes) == 0 {
		return c.gate(scopeLink)
	}
	if c.user.hasMFA() {
		return refuse(http.StatusForbidden, "", "A user with MFA must verify with MFA")
	}
	return c.checkScopes(scopes...)
}

var conflictCodes = map[string]string{
	formatEmail: "email_already_exists", formatPhone: "user_has_already_account_with_phone_number",
	formatWallet: "reassign_wallet_error", formatSocial: "social_account_already_exists",
}

// conflict is the refusal to link a credential that another user has.
func (c *call) conflict(linked *credential) error {
	code := conflictCodes[linked.Format]
	switch {
	case c.wallets[linked.ID] != nil:
		code = "embedded_wallet_address_already_linked"
	case c.settings.MergeAccounts:
		code = "merge_accounts_invalid"
	}
	return invalid(code, "The credential is linked to another account")
}

// conclude ends a verify route: it steps up with a proved credential, or links it.
func (c *call) conclude(proved credential, scopes []string) (verifiedJSON, error) {
	switch owner, cred := c.owner(proved); {
	case len(scopes) > 0 && (owner != c.user || !cred.SignInEnabled):
		return verifiedJSON{}, invalid("invalid_user", "The credential is not one that this user signs in with")
	case owner == nil:
		c.user.add(proved)
	case owner != c.user:
		return verifiedJSON{}, c.conflict(cred)
	}
	c.advance(c.session.step)
	return c.verified(scopes...), nil
}

func (c *call) unlink() (any, error) {
	var in struct{ WalletID, VerifiedCredentialID, PrimaryWalletID string }
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	creds := c.user.credentials
	i := slices.IndexFunc(creds, func(cred *credential) bool {
		if cred.Format == formatWallet {
			return cred.ID == in.WalletID
		}
		return cred.ID == in.VerifiedCredentialID
	})
	isPrimary := func(cred *credential) bool { return cred.Format == formatWallet && cred.ID == in.PrimaryWalletID }
	lacksPrimary := c.settings.RequirePrimaryWallet && !slices.ContainsFunc(creds, isPrimary)
	switch {
	case i < 0:
		return nil, invalid("invalid_unlink_request", "The user has no such credential")
	case lacksPrimary && creds[i].Format == formatSocial:
		return nil, invalid("invalid_unlink_request", "primaryWalletId must name one of the user's wallets")
	case c.wallets[creds[i].ID] != nil:
		return nil, invalid("forbidden_unlink_request", "An embedded wallet cannot be unlinked")
	case !slices.ContainsFunc(creds, func(other *credential) bool { return other != creds[i] && other.SignInEnabled }):
		return nil, invalid("cannot_delete_last_sign_in_verified_credential", "The last credential cannot be unlinked")
	}
	c.user.credentials = slices.Delete(creds, i, i+1)
	return c.verified(), nil
}
