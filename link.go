package stepup

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/stepup-go/stepup/internal/wire"
)

// Credentials lists the user's email addresses, phones, wallets and accounts,
// embedded wallets included. [Client.Factors] lists the rest.
func (c *Client) Credentials(ctx context.Context) ([]Credential, error) {
	held, err := c.signedIn(ctx)
	if err != nil {
		return nil, err
	}
	user, err := c.user(ctx, held.Login, func([]linked) bool { return false })
	var creds []Credential
	for _, l := range user {
		if !l.isFactor() {
			creds = append(creds, l.Credential)
		}
	}
	return creds, err
}

// Link proves id and adds it to the user: a wallet, an email address, a phone,
// a social account or a passkey. It returns the new credential, or ErrConflict
// if another account has it.
func (c *Client) Link(ctx context.Context, id Identity) (Credential, error) {
	p, err := c.linkProof(ctx, id)
	if err != nil {
		return Credential{}, err
	}
	if err := p.run(ctx, id.Method); err != nil {
		return Credential{}, err
	}
	// The link is made, so a failure to look up its id does not fail the call.
	cred := p.Credential
	if cred.ID == "" && !cred.isFactor() {
		user, _ := c.user(ctx, p.login, func(user []linked) bool { return slices.ContainsFunc(user, cred.sameAs) })
		for _, l := range user {
			if cred.sameAs(l) {
				return l.Credential, nil
			}
		}
	}
	return cred, nil
}

// BeginLink begins a Link that [Client.Finish] ends. It steps up first, so with
// no Config.Prompt it may return a [*ChallengeError]: answer that, and call it
// again. It returns nil if the credential was linked at once, with no code.
func (c *Client) BeginLink(ctx context.Context, id Identity) (*Pending, error) {
	p, err := c.linkProof(ctx, id)
	if err != nil {
		return nil, err
	}
	return p.begin(ctx, id.Method)
}

// linkProof steps up first, so that the person is not asked for a second code
// in the middle of proving the new credential.
func (c *Client) linkProof(ctx context.Context, id Identity) (*Proof, error) {
	op := Operation{Action: "link", Target: id.Credential.String()}
	p := c.newProof(PurposeLink, id.Credential, op)
	if err := p.fits(id.Method); err != nil {
		return nil, err
	}
	if !id.Credential.isReauth() && id.Credential.Kind != KindPasskey {
		return nil, fmt.Errorf("stepup: cannot %s: only a wallet, email, phone, social account or passkey can be linked", op)
	}
	held, err := c.signedIn(ctx)
	if err != nil {
		return nil, err
	}
	p.login = held.Login
	return p, c.elevate(ctx, &held, need{login: held.Login, op: op, ahead: []Scope{ScopeCredentialLink}})
}

// sameAs reports whether l is what linking c made.
func (c Credential) sameAs(l linked) bool {
	same := func(ours, theirs string) bool { return ours == "" || strings.EqualFold(ours, theirs) }
	return c.Kind == l.Kind && same(c.Email, l.Email) && same(c.CallingCode+c.Phone, l.CallingCode+l.Phone) &&
		same(c.Address, l.Address) && same(c.Provider, l.Provider)
}

// Unlink removes any credential or factor from the user: a wallet, an email
// address, a phone, a social account, a TOTP device or a passkey.
func (c *Client) Unlink(ctx context.Context, credentialID string) error {
	id, err := cleanID("stepup: the credential id", credentialID)
	if err != nil {
		return err
	}
	held, err := c.signedIn(ctx)
	if err != nil {
		return err
	}
	cred, err := c.lookUp(ctx, held.Login, id)
	if err != nil {
		return err
	}
	k := call{method: http.MethodPost, path: "verify/unlink", in: wire.Unlink{CredentialID: id}}
	switch cred.Kind {
	case KindWallet:
		k.in = wire.Unlink{WalletID: id}
	case KindPasskey:
		k = call{method: http.MethodDelete, path: "users/passkeys", in: wire.DeletePasskey{PasskeyID: id}}
	case KindTOTP, kindOtherDevice:
		k = call{method: http.MethodDelete, path: "users/mfa/" + id, header: http.Header{headerMFA: {""}}}
	}
	k.login, k.op = held.Login, Operation{Action: "unlink", Target: cred.String()}
	return c.do(ctx, k)
}

// lookUp finds out what id is, since each kind is removed in its own way.
func (c *Client) lookUp(ctx context.Context, login, id string) (Credential, error) {
	user, err := c.user(ctx, login, func(user []linked) bool { return indexOf(user, id) >= 0 })
	if err != nil {
		return Credential{}, err
	}
	if i := indexOf(user, id); i >= 0 {
		return user[i].Credential, nil
	}
	factors, err := c.factors(ctx, call{login: login}, false)
	if err != nil {
		return Credential{}, err
	}
	if i := slices.IndexFunc(factors, func(f Credential) bool { return f.ID == id }); i >= 0 {
		return factors[i], nil
	}
	return Credential{}, fmt.Errorf("stepup: the user has no credential %s: Credentials and Factors list the ids", id)
}
