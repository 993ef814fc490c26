package stepup

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/stepup-go/stepup/tokenstate"
)

// Identity is a credential with the means to prove it: what SignIn signs in
// with, and what Link adds. The packages reauth and passkey make them.
type Identity struct {
	Credential Credential
	Method     Method
}

var errCookieAuth = errors.New("the reply has no session: the environment uses cookie-only auth, which this client cannot use; enable in-app auth tokens")

// SignIn signs in as id, or signs up if the credential is new. If the account
// has MFA, Config.Prompt finishes it. If id is another user than the one who
// was signed in, every token is dropped.
func (c *Client) SignIn(ctx context.Context, id Identity) error {
	return c.signIn(ctx, id, c.arrival())
}

func (c *Client) signIn(ctx context.Context, id Identity, a arrival) error {
	p, err := c.signInProof(ctx, id)
	if err != nil {
		return err
	}
	p.arrival = a
	ctx, end := c.nest(ctx)
	defer end()
	return p.run(ctx, id.Method)
}

// BeginSignIn begins a SignIn that [Client.Finish] ends.
func (c *Client) BeginSignIn(ctx context.Context, id Identity) (*Pending, error) {
	p, err := c.signInProof(ctx, id)
	if err != nil {
		return nil, err
	}
	return p.begin(ctx, id.Method)
}

func (c *Client) signInProof(ctx context.Context, id Identity) (*Proof, error) {
	if id.Credential.isFactor() {
		return nil, errors.New("stepup: a second factor cannot start a sign-in")
	}
	// Before a code is spent on a session that there is nowhere to keep.
	if _, err := c.load(ctx, ""); errors.Is(err, tokenstate.ErrUnavailable) {
		return nil, err
	}
	return c.newProof(PurposeSignIn, id.Credential, Operation{Action: actionSignIn}), nil
}

const actionSignIn = "sign in"

// admit takes in the reply to a sign-in, finishing MFA if its session asks.
func (c *Client) admit(ctx context.Context, res result, a arrival) error {
	if res.Session() == "" {
		return fmt.Errorf("stepup: %w", errCookieAuth)
	}
	s, err := c.parseSession(res.Session())
	if err != nil {
		return fmt.Errorf("stepup: the session in the reply: %w", err)
	}
	// A reply to MFA that asks for MFA again would never end.
	afterMFA := res.sent != nil && slices.Contains(res.sent.lacks, sessionWantsMFA) && !slices.Contains(res.sent.lacks, sessionWantsDevice)
	switch err := s.unfinished(); {
	case err == nil:
		c.renewal.unregistered.Store(nil)
		if err = c.install(ctx, s, a); errors.Is(err, errUserChanged) {
			c.abandon(ctx, s)
		}
		return err
	case errors.Is(err, ErrDeviceRegistration):
		if c.cfg.DeviceKey == nil {
			return fmt.Errorf("stepup: set Config.DeviceKey and sign in again: %w", err)
		}
		c.renewal.unregistered.Store(s)
		return fmt.Errorf("stepup: %w", err)
	case afterMFA || !slices.Contains(s.lacks, sessionWantsMFA):
		return fmt.Errorf("stepup: %w", err)
	}
	return c.finishMFA(ctx, s, a)
}

// finishMFA proves a factor for an unfinished session. That session stays out
// of the store, where other calls would pick it up.
func (c *Client) finishMFA(ctx context.Context, s *session, a arrival) error {
	factors, err := c.factors(ctx, call{pinned: true, as: s}, true)
	if err != nil {
		return err
	}
	if len(factors) == 0 {
		return fmt.Errorf("stepup: the sign-in wants MFA, and the user has yet to enrol a factor: %w", ErrNoMethod)
	}
	ch := &Challenge{
		Credentials: append(factors, recoveryCode), Operation: Operation{Action: actionSignIn},
		client: c, unfinished: s, arrival: a,
	}
	if c.cfg.Prompt == nil {
		return &ChallengeError{ch}
	}
	if c.openPrompt(ctx) != nil {
		return errNested
	}
	ask := func(ctx context.Context) error {
		_, err := c.prompt(ctx, ch)
		return err
	}
	if a.automatic { // it is in the queue, and has the turn, already
		return ask(ctx)
	}
	// In a line of its own, so that a sign-out ends the prompt.
	_, err = c.wait(ctx, need{job: "mfa " + s.jwt(), run: func(ctx context.Context) error {
		return c.inTurn(ctx, tokenstate.TurnPrompt, ask)
	}})
	return err
}

func (c *Client) inTurn(ctx context.Context, t tokenstate.Turn, f func(context.Context) error) error {
	ctx, release, err := c.cfg.Store.Lock(ctx, t)
	if err != nil {
		return fmt.Errorf("stepup: %w", err)
	}
	defer release()
	return f(ctx)
}

// canSignIn is false within a prompt or a sign-in, which would wait for itself.
func (c *Client) canSignIn(ctx context.Context) bool {
	return c.cfg.Identity.Method != nil && c.renewal.signOuts.Load() == c.renewal.resumed.Load() && !c.nested(ctx)
}

// signInAgain signs in with Config.Identity, unless another replica replaces
// the dead session first. Callers share it as they share a prompt, and since it
// may ask a person for a code, it takes a prompt's turn.
func (c *Client) signInAgain(ctx context.Context, dead *session) error {
	_, err := c.wait(ctx, need{job: actionSignIn, run: func(ctx context.Context) error {
		return c.inTurn(ctx, tokenstate.TurnSignIn, func(ctx context.Context) error {
			if held, err := c.load(ctx, ""); err != nil || held.replaces(dead) {
				return err
			}
			return c.inTurn(ctx, tokenstate.TurnPrompt, func(ctx context.Context) error { return c.signInAsIdentity(ctx, dead) })
		})
	}})
	return err
}

func (c *Client) signInAsIdentity(ctx context.Context, dead *session) error {
	a := c.arrival()
	held, err := c.load(ctx, "")
	if err != nil || held.replaces(dead) {
		return err
	}
	if !c.canSignIn(ctx) {
		return errUserChanged
	}
	c.cfg.Logger.InfoContext(ctx, "signing in")
	a.automatic, a.login = true, held.Login
	if err := guard(func() error { return c.signIn(ctx, c.cfg.Identity, a) }); err != nil {
		return fmt.Errorf("%w: %w", stepError{"the automatic sign-in", err}, ErrSessionExpired)
	}
	return nil
}

func (held *snapshot) replaces(dead *session) bool {
	return held.session != nil && held.Session != dead.jwt()
}
