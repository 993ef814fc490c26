package stepup

import (
	"context"
	"errors"
	"fmt"
	"net/http"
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
	return c.signIn(ctx, id, c.renewal.signOuts.Load())
}

func (c *Client) signIn(ctx context.Context, id Identity, signOuts uint64) error {
	p, err := c.signInProof(id)
	if err != nil {
		return err
	}
	p.signOuts = signOuts
	ctx, end := c.nest(ctx)
	defer end()
	return p.run(ctx, id.Method)
}

// BeginSignIn begins a SignIn that [Client.Finish] ends.
func (c *Client) BeginSignIn(ctx context.Context, id Identity) (*Pending, error) {
	p, err := c.signInProof(id)
	if err != nil {
		return nil, err
	}
	return p.begin(ctx, id.Method)
}

func (c *Client) signInProof(id Identity) (*Proof, error) {
	if id.Credential.isFactor() {
		return nil, errors.New("stepup: a second factor cannot start a sign-in")
	}
	return c.newProof(PurposeSignIn, id.Credential, Operation{Action: actionSignIn}), nil
}

const actionSignIn = "sign in"

// admit takes in the reply to a sign-in, finishing MFA if its session asks.
func (c *Client) admit(ctx context.Context, res result, signOuts uint64) error {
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
		return c.install(ctx, s, signOuts)
	case errors.Is(err, ErrDeviceRegistration):
		if c.cfg.DeviceKey == nil {
			return fmt.Errorf("stepup: set Config.DeviceKey and sign in again: %w", err)
		}
		c.renewal.unregistered.Store(s)
		return fmt.Errorf("stepup: %w", err)
	case afterMFA || !slices.Contains(s.lacks, sessionWantsMFA):
		return fmt.Errorf("stepup: %w", err)
	}
	return c.finishMFA(ctx, s, signOuts)
}

// finishMFA proves a factor for an unfinished session. That session stays out
// of the store, where other calls would pick it up.
func (c *Client) finishMFA(ctx context.Context, s *session, signOuts uint64) error {
	factors, err := c.factors(ctx, call{pinned: true, as: s}, true)
	if err != nil {
		return err
	}
	if len(factors) == 0 {
		return fmt.Errorf("stepup: the sign-in wants MFA, and the user has yet to enrol a factor: %w", ErrNoMethod)
	}
	ch := &Challenge{
		Credentials: append(factors, recoveryCode), Operation: Operation{Action: actionSignIn},
		client: c, unfinished: s, signOuts: signOuts,
	}
	if c.cfg.Prompt == nil {
		return &StepUpError{ch}
	}
	if c.openPrompt(ctx) != nil {
		return errNested
	}
	ctx, release, err := c.cfg.Store.Lock(ctx, tokenstate.TurnPrompt)
	if err != nil {
		return fmt.Errorf("stepup: %w", err)
	}
	defer release()
	_, err = c.prompt(ctx, ch, false)
	return err
}

// SignOut drops the session and every token, ends any open prompt, and revokes
// the session at the server. The user is signed out here even if it returns an
// error, and Config.Identity is not used again until the next sign-in.
func (c *Client) SignOut(ctx context.Context) error {
	c.renewal.signOuts.Add(1)
	c.renewal.unregistered.Store(nil)
	s := c.seed.Swap(nil)

	clearing, cancel := context.WithTimeout(context.WithoutCancel(ctx), recordTimeout)
	defer cancel()
	// Not through update: a session left behind in the keyring is worth an error.
	storeErr := c.cfg.Store.Update(clearing, func(state *tokenstate.State) error {
		if held, _ := c.sessionOf(state); held != nil {
			s = held
		}
		*state = tokenstate.State{TOTPUsedUntil: state.TOTPUsedUntil}
		return nil
	})
	if storeErr != nil {
		storeErr = fmt.Errorf("stepup: clearing the store: %w", storeErr)
		if s == nil {
			s = c.parsed.Load()
		}
	}
	c.queue.dismiss(func(*line) bool { return true }, errUserChanged)
	c.parsed.Store(nil)
	c.profile.forget()
	c.tell(ctx)
	if s == nil {
		return storeErr
	}
	return errors.Join(storeErr, c.revoke(ctx, s))
}

func (c *Client) revoke(ctx context.Context, s *session) error {
	_, err := c.fetch(ctx, call{method: http.MethodPost, path: "revoke", pinned: true, as: s})
	if errors.Is(err, ErrSessionExpired) {
		return nil
	}
	return err
}
