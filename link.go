package stepup

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/approval"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/input"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/internal/wire"
)

// links adds credentials to the user, and removes them.
type links struct {
	env      *proofEnv
	sessions *session.Manager
	gated    *caller
	stepUp   *stepUp
	signIns  *signInSteps
}

func (l *links) link(ctx context.Context, id Identity) (Credential, error) {
	p, err := l.newProof(ctx, id, true)
	if err != nil {
		return Credential{}, err
	}
	if err := p.run(ctx, id.Method); err != nil {
		return Credential{}, err
	}
	return p.Credential, nil
}

// newProof steps up first, so that the person is not asked for a second code in the
// middle of proving the new credential.
func (l *links) newProof(ctx context.Context, id Identity, blocking bool) (*Proof, error) {
	cred := id.Credential
	op := Operation{Action: "link", Target: cred.String()}
	p := l.env.newProof(PurposeLink, cred, op, nil)
	p.Blocking = blocking
	if err := cmp.Or(checkShown("the credential", op.Target), p.fits(id.Method)); err != nil {
		return nil, err
	}
	if !cred.isReauth() && cred.Kind != KindPasskey {
		return nil, errs.Invalid("stepup: cannot %s: only a wallet, email, phone, social account or passkey can be linked", op)
	}
	if err := p.validate(id.Method); err != nil {
		return nil, err
	}
	if step, err := l.signIns.waiting(ctx); step != nil || err != nil {
		p.flow = step
		return p, err
	}
	snap, err := l.sessions.Require(ctx)
	if err != nil {
		return nil, err
	}
	flow := l.newFlow(snap, cred, op, approval.Unique())
	if cred.Kind == KindSocial && blocking {
		// The user may have other accounts at the provider, which only this tells apart.
		if flow.before, err = l.gated.credentials(ctx, snap, nil); err != nil {
			return nil, err
		}
	}
	p.flow = flow
	n := tokenRequest{snap: snap, scopes: []Scope{ScopeCredentialLink}, subject: flow.about}
	flow.snap, err = l.stepUp.obtainForLater(ctx, n, flow.name)
	return p, err
}

func (l *links) newFlow(snap session.Snapshot, c Credential, op Operation, name string) *linkFlow {
	about := subject{op: op, binding: approval.ForLink(string(c.Kind), c.Email, c.CallingCode, c.Phone, string(c.Chain), c.Address, c.Provider)}
	return &linkFlow{links: l, snap: snap, about: about, name: name}
}

// linkFlow is the proof of a new credential. Its last request is gated.
type linkFlow struct {
	*links
	snap  session.Snapshot
	about subject
	// name is the binding of this one ceremony. If it is given up, its single-use
	// token is of no use to any other.
	name      string
	before    userCredentials
	submitted bool
}

func (f *linkFlow) describe(v *pendingV1) { v.User, v.For = f.snap.User(), f.name }

func (f *linkFlow) call(ctx context.Context, call api.Call) error {
	return f.gated.do(ctx, f.snap, call, f.about)
}

func (f *linkFlow) submit(ctx context.Context, call api.Call, _ []Scope) error {
	err := f.gated.do(ctx, f.snap, call, subject{op: f.about.op, binding: f.name})
	f.submitted = err == nil
	return err
}

// complete replaces p's credential with the one that the user now has.
func (f *linkFlow) complete(ctx context.Context, p *Proof) error {
	if f.submitted && (!p.Blocking || p.Credential.ID != "" || p.Credential.isFactor()) {
		return nil
	}
	user, err := f.gated.credentials(ctx, f.snap, func(user userCredentials) bool {
		made, found := f.find(user, p.Credential)
		return found && f.before.index(made.ID) < 0
	})
	switch made, found := f.find(user, p.Credential); {
	case found:
		p.Credential = made
	case f.submitted: // the link is made, so a failure to look up its id does not fail the call
	case err != nil:
		return err
	default:
		return errors.New("stepup: the environment does not verify this field, so Dynamic saved it to the profile and made no credential")
	}
	return nil
}

// find returns the credential that linking c made: a new one if there is one, and
// otherwise the last that matches.
func (f *linkFlow) find(user userCredentials, c Credential) (made Credential, found bool) {
	same := func(ours, theirs string) bool { return ours == "" || strings.EqualFold(ours, theirs) }
	for _, other := range user {
		matches := c.Kind == other.Kind && same(c.Email, other.Email) && same(c.Address, other.Address) &&
			same(c.CallingCode+c.Phone, other.CallingCode+other.Phone) && same(c.Provider, other.Provider)
		if matches && (!found || f.before.index(other.ID) < 0 || f.before.index(made.ID) >= 0) {
			made, found = other.Credential, true
		}
	}
	return made, found
}

func (l *links) unlink(ctx context.Context, credentialID string) error {
	id, err := input.ID("stepup: the credential id", credentialID)
	if err != nil {
		return err
	}
	snap, err := l.sessions.Require(ctx)
	if err != nil {
		return err
	}
	user, err := l.gated.credentials(ctx, snap, func(user userCredentials) bool { return user.index(id) >= 0 })
	if err != nil {
		return err
	}
	cred, err := l.lookUp(ctx, snap, user, id)
	if err != nil {
		return err
	}
	about := subject{op: Operation{Action: "unlink", Target: cred.String()}}
	return l.gated.do(ctx, snap, unlinkCall(cred, user), about)
}

// lookUp finds out what id is, since each kind is removed in its own way.
func (l *links) lookUp(ctx context.Context, snap session.Snapshot, user userCredentials, id string) (Credential, error) {
	if i := user.index(id); i >= 0 {
		return user[i].Credential, nil
	}
	found, err := l.gated.factors(ctx, snap, false)
	if err != nil {
		return Credential{}, err
	}
	if i := slices.IndexFunc(found.factors, func(f Credential) bool { return f.ID == id }); i >= 0 {
		return found.factors[i], nil
	}
	return Credential{}, errs.Invalid("stepup: the user has no credential %s: Credentials and Factors list the ids", id)
}

func unlinkCall(cred Credential, user userCredentials) api.Call {
	body := wire.Unlink{CredentialID: cred.ID}
	switch {
	case cred.Kind == KindPasskey:
		return api.Call{Method: http.MethodDelete, Path: "users/passkeys", In: wire.DeletePasskey{PasskeyID: cred.ID}}
	case cred.isDevice() || cred.Kind == kindOtherDevice:
		return api.Call{Method: http.MethodDelete, Path: "users/mfa/" + cred.ID, Header: http.Header{"X-Mfa-Auth-Token": {""}}}
	case cred.Kind == KindWallet:
		body = wire.Unlink{WalletID: cred.ID}
	}
	// Dynamic's React SDK names the user's primary wallet, unless that is the one to go.
	// For any other credential the server seems to need a wallet, so the first will do.
	for _, c := range user {
		isFallback := cred.Kind != KindWallet && body.PrimaryWalletID == ""
		if c.Kind == KindWallet && c.ID != cred.ID && (c.lastUsed || isFallback) {
			body.PrimaryWalletID = strings.TrimSuffix(c.ID, "-zerodev")
		}
	}
	return api.Call{Method: http.MethodPost, Path: "verify/unlink", In: body}
}
