package stepuptest

import (
	"cmp"
	"crypto/rand"
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/stepuptest/internal/wholekey"
)

// Wallet is an embedded wallet. Dynamic would split its key into shares. The
// sandbox keeps the whole key, and its shares are passwords for [Server.Party].
//
// A new wallet is already delegated to the app, though no webhook has said so.
type Wallet struct {
	ID      string
	Address string
	Chain   stepup.Chain

	owner   *User
	key     wholekey.Key
	secret  string            // of the wallet's own share
	listing *walletProperties // as the user's credential has it; the server's lock guards it

	// The server's lock guards these.
	grant     grant
	backup    *backup
	lastEvent time.Time
}

// grant is one delegation of a wallet to the app.
type grant struct {
	apiKey, secret, shareSetID string
	revoked                    bool
}

func newGrant() grant { return grant{apiKey: rand.Text(), secret: rand.Text()} }

// Wallet returns the wallet that User.WalletID names, which is an EVM wallet.
func (u *User) Wallet() *Wallet { return u.wallet }

// Share returns the share of User.WalletID.
func (u *User) Share() mpc.Share { return u.wallet.Share() }

// Delegation returns the right to sign with User.WalletID.
func (u *User) Delegation() stepup.Delegation { return u.wallet.Delegation() }

// AddWallet gives the user another embedded wallet. The chain is
// stepup.ChainEVM or stepup.ChainSolana.
func (u *User) AddWallet(chain stepup.Chain) (w *Wallet, err error) {
	switch chain {
	case stepup.ChainEVM:
		u.server.locked(func() { w = u.addWallet(chain, wholekey.NewEVM()) })
	case stepup.ChainSolana:
		u.server.locked(func() { w = u.addWallet(chain, wholekey.NewSolana()) })
	default:
		err = badInput("an embedded wallet's chain is eip155 or solana, not %q", chain)
	}
	return w, err
}

func (u *User) addWallet(chain stepup.Chain, key wholekey.Key) *Wallet {
	cred := walletCredential(string(chain), key.Address())
	cred.WalletName, cred.WalletProvider, cred.SignInEnabled = "dynamicwaas", "embeddedWallet", false
	listing := &walletProperties{
		Scheme: "TWO_OF_TWO", Path: pathJSON(key.Path()), ShareSetID: newID(),
		KeyShares: []keyShareJSON{{
			ID: newID(), ExternalID: newID(), Location: cmp.Or(u.server.settings.BackupLocation, atDynamic),
		}},
	}
	cred.embeddedJSON = embeddedJSON{listing, listing, cred.WalletName}
	w := &Wallet{
		ID: u.add(cred).ID, Address: cred.Address, Chain: chain,
		owner: u, key: key, secret: rand.Text(), grant: newGrant(), listing: listing, backup: new(backup),
	}
	u.server.wallets[w.ID] = w
	return w
}

// shareJSON is what a share holds.
type shareJSON struct {
	WalletID string `json:"walletId"`
	Secret   string `json:"secretShare"`
}

func (w *Wallet) share(secret string) mpc.Share {
	encoded, _ := json.Marshal(shareJSON{w.ID, secret}) //nolint:gosec // the share is the secret
	return mpc.NewShare(encoded)
}

// Share returns the wallet's own share, which signs and exports.
func (w *Wallet) Share() mpc.Share { return w.share(w.secret) }

// DelegatedShare returns the share of the latest delegation. It signs in rooms
// that were opened with [Wallet.Delegation], and it cannot export.
func (w *Wallet) DelegatedShare() mpc.Share { return w.share(w.latestGrant().secret) }

// Delegation returns the app's API token, and the API key and the share set of the
// latest delegation. The first, which no webhook announced, names no share set.
func (w *Wallet) Delegation() stepup.Delegation {
	g := w.latestGrant()
	return stepup.Delegation{APIToken: w.owner.server.apiToken, WalletAPIKey: g.apiKey, ShareSetID: g.shareSetID}
}

func (w *Wallet) latestGrant() (g grant) {
	w.owner.server.locked(func() { g = w.grant })
	return g
}

// Format prints the wallet's address, and none of its secrets.
func (w *Wallet) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "stepuptest.Wallet{%s}", w.Address) }

// embeddedJSON is the part of a credential that only an embedded wallet has. Dynamic's
// wallet packages read the second spelling.
type embeddedJSON struct {
	Properties      *walletProperties `json:"wallet_properties,omitempty"`
	CamelProperties *walletProperties `json:"walletProperties,omitempty"`
	CamelName       string            `json:"walletName,omitempty"`
}

type walletProperties struct {
	Scheme     string         `json:"thresholdSignatureScheme"`
	Path       string         `json:"derivationPath"`
	ShareSetID string         `json:"shareSetId,omitempty"`
	KeyShares  []keyShareJSON `json:"keyShares,omitempty"`
}

// pathJSON writes a derivation path as Dynamic does: {"0":44,"1":60}.
func pathJSON(path []uint32) string {
	steps := map[int]uint32{}
	for i, step := range path {
		steps[i] = step
	}
	encoded, _ := json.Marshal(steps) // numbers always marshal
	return string(encoded)
}

// chainName is the name that the app's routes and webhooks have for the chain.
func (w *Wallet) chainName() string {
	if w.Chain == stepup.ChainSolana {
		return "SVM"
	}
	return "EVM"
}

func sameSecret(a, b string) bool { return subtle.ConstantTimeCompare([]byte(a), []byte(b)) == 1 }

// authenticateApp checks the API token and, for delegated access, the wallet's API key.
func (c *call) authenticateApp(a access) error {
	if !sameSecret(bearerToken(c.req), c.apiToken) {
		return errUnauthorized
	}
	if a != delegation {
		return nil
	}
	w, key := c.wallets[c.req.PathValue("wallet")], c.req.Header.Get("X-Dyn-Wallet-Api-Key")
	if w == nil || w.grant.revoked || !sameSecret(key, w.grant.apiKey) {
		return errUnauthorized
	}
	c.user = w.owner
	return nil
}

// ownWallet returns the wallet in the path, if it is the user's.
func (c *call) ownWallet() (*Wallet, error) {
	w := c.wallets[c.req.PathValue("wallet")]
	if w == nil || w.owner != c.user {
		return nil, invalid("invalid_wallet_id", "The user has no such embedded wallet")
	}
	return w, nil
}

func (c *call) getWallet() (any, error) {
	w := c.wallets[c.req.PathValue("wallet")]
	if w == nil {
		return nil, refuse(http.StatusNotFound, "", "The environment has no such wallet")
	}
	type walletJSON struct {
		ID      string `json:"walletId"`
		Address string `json:"accountAddress"`
		Chain   string `json:"chainName"`
		walletProperties
	}
	properties := walletProperties{Scheme: "TWO_OF_TWO", Path: pathJSON(w.key.Path())}
	return struct {
		Wallet walletJSON `json:"wallet"`
	}{walletJSON{w.ID, w.Address, w.chainName(), properties}}, nil
}

// revokeDelegation ends a delegation at the app's wish. It sends no webhook.
func (c *call) revokeDelegation() (any, error) {
	w := c.wallets[c.req.PathValue("wallet")]
	if w == nil || w.grant.revoked {
		return nil, refuse(http.StatusNotFound, "", "The wallet is not delegated")
	}
	w.grant.revoked = true
	return nil, nil
}
