package stepup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	retry "github.com/stepup-go/stepup/internal/retry/old"
	"github.com/stepup-go/stepup/tokenstate"
)

// Purpose is what a proof is for. Most methods use another route for each.
type Purpose string

// The purposes of a proof.
const (
	PurposeStepUp Purpose = "step-up"
	PurposeSignIn Purpose = "sign-in" // and the MFA that finishes one
	PurposeLink   Purpose = "link"
)

// Proof is one proof under way, as a [Method] sees it. Only those who write a
// Method need it. It is not safe for concurrent use.
type Proof struct {
	Purpose    Purpose
	Credential Credential
	// Scopes goes in the body as requestedScopes. Only a step-up has any.
	Scopes []Scope
	// EnvironmentID and Origin are the client's. Origin may be empty.
	EnvironmentID, Origin string
	// Blocking is true if Ask will follow Begin, and false for a split proof.
	Blocking bool

	// Data is set by Begin to what the person's side needs: a message to sign,
	// a URL to open, WebAuthn options.
	Data string
	// State is set by Begin to what Finish needs and the person must not see.
	State string
	// Done is set by Submit, or by a Begin that finds nothing left to prove.
	Done bool

	client  *Client
	login   string
	open    *openPrompt
	binding string // what a single-use token is approved for
	asked   CodeRequest
	secrets []string

	// For a sign-in.
	unfinished *session
	arrival    arrival
	admission  result
}

func (c *Client) newProof(purpose Purpose, cred Credential, op Operation) *Proof {
	return &Proof{
		Purpose: purpose, Credential: cred, EnvironmentID: c.cfg.EnvironmentID, Origin: c.cfg.Origin,
		client: c, asked: CodeRequest{Operation: op}, arrival: c.arrival(),
	}
}

// AskCode calls ask with what there is to tell the person about this attempt.
func (p *Proof) AskCode(ctx context.Context, ask CodeFunc) (string, error) {
	if ask == nil {
		return "", errors.New("stepup: the method has no CodeFunc, so it serves only split proofs")
	}
	request := p.asked
	request.Credential, request.Scopes = p.Credential, slices.Clone(p.Scopes)
	return ask(ctx, request)
}

// Call makes a request for the proof. The path is relative to the environment,
// as in "emailVerifications/create"; in and out are JSON bodies, or nil.
func (p *Proof) Call(ctx context.Context, method, path string, in, out any) error {
	k := p.call(method, path, in)
	k.out = out
	return p.client.do(ctx, k)
}

func (p *Proof) call(method, path string, in any) call {
	return call{
		method: method, path: strings.TrimPrefix(path, "/"), in: in, op: p.asked.Operation, secrets: append(slices.Clip(p.secrets), p.State),
		login: p.login, pinned: p.Purpose == PurposeSignIn, as: p.unfinished,
	}
}

// Submit posts the request that completes the proof, and keeps the session and
// the elevated token in its reply. The body must have Scopes as requestedScopes.
func (p *Proof) Submit(ctx context.Context, path string, body any) (err error) {
	k := p.call(http.MethodPost, path, body)
	switch p.Purpose {
	case PurposeSignIn:
		p.admission, err = p.client.fetch(ctx, k)
	case PurposeLink:
		err = p.client.do(ctx, k)
	default:
		err = p.submitStepUp(ctx, k)
	}
	p.Done = err == nil
	return err
}

func (p *Proof) submitStepUp(ctx context.Context, k call) error {
	c := p.client
	ctx, end := c.nest(ctx) // a prompt that has the turn may be waiting for this
	defer end()
	res, err := c.fetch(ctx, k)
	if err != nil {
		return err
	}
	token, err := c.readToken(res)
	if err != nil {
		return err
	}
	keep := &token
	if token.SingleUse {
		if token.For = p.binding; p.open != nil {
			keep = nil // it goes from the prompt to the call that asked, or nowhere
		}
	}
	if err := c.adopt(ctx, res, keep); err != nil {
		return err
	}
	if keep == nil { // a reply may have nothing for adopt to check
		if err := c.stillSignedIn(ctx, p.login); err != nil {
			return err
		}
	}
	for _, scope := range p.Scopes {
		if !slices.Contains(token.Scopes, string(scope)) {
			return fmt.Errorf("stepup: the server accepted the proof but did not grant %s: %w", scope, ErrStepUpRequired)
		}
		c.learned.note(scope, func(f *scopeFacts) { f.granted, f.singleUse = true, token.SingleUse })
	}
	if p.open != nil {
		p.open.accept(token)
	}
	return nil
}

// Captcha returns a token from Config.Captcha, or an empty one if that is nil.
func (p *Proof) Captcha(ctx context.Context) (string, error) {
	if p.client.cfg.Captcha == nil {
		return "", nil
	}
	token, err := p.client.cfg.Captcha(ctx)
	if err != nil {
		return "", fmt.Errorf("stepup: the captcha: %w", err)
	}
	p.secrets = append(p.secrets, token)
	return token, nil
}

// Now returns the time on the server's clock, as its last reply gave it.
func (p *Proof) Now() time.Time { return p.client.serverNow() }

// ClaimPeriod waits for a TOTP period of this length that no client of the same
// store has claimed, claims it, and returns a time within it.
func (p *Proof) ClaimPeriod(ctx context.Context, period time.Duration) (time.Time, error) {
	if period < time.Second {
		return time.Time{}, errors.New("stepup: a TOTP period is at least a second")
	}
	for {
		now := p.Now()
		wait, err := p.client.claimPeriod(ctx, now, period)
		if err != nil || wait == 0 {
			return now, err
		}
		p.client.cfg.Logger.InfoContext(ctx, "waiting for the next TOTP period", "wait", wait)
		if err := retry.Sleep(ctx, wait); err != nil {
			return time.Time{}, err
		}
	}
}

// claimPeriod claims the period around now, or returns the wait for a free one.
func (c *Client) claimPeriod(ctx context.Context, now time.Time, period time.Duration) (wait time.Duration, err error) {
	seconds := int64(period / time.Second)
	end := time.Unix((now.Unix()/seconds+1)*seconds, 0)
	err = c.update(ctx, func(state *tokenstate.State) error {
		// A claim far ahead was made on a wrong clock, and its code is not today's.
		if wait = state.TOTPUsedUntil.Sub(now); wait <= 0 || wait > 2*period+time.Minute {
			wait, state.TOTPUsedUntil = 0, end
		}
		return nil
	})
	return wait, err
}

// Format prints the proof without its Data and State.
func (p Proof) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "Proof{Purpose: %q, Credential: %q, Scopes: %q}", p.Purpose, p.Credential, p.Scopes)
}

// LogValue logs what Format prints.
func (p Proof) LogValue() slog.Value { return printed(p) }
