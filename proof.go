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

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/internal/text"
)

// Method is one way to prove a credential. The packages mfa, passkey and reauth
// have those that Dynamic offers.
//
// In a blocking proof the client calls Begin, Ask and Finish in turn. A split proof
// is for a server that cannot wait: the client calls Begin in one request, and Finish
// in another, with an answer that the app collected. So a Method keeps nothing between
// steps but what is in the [Proof]. A panic in a Method becomes an error.
//
// Begin prepares the proof with [Proof.Call], and keeps what it learns in Proof.Data and
// Proof.State. Finish submits a body that has Proof.Scopes as requestedScopes.
//
// A Method may have two more methods. Errors name it by String() string. And
// Validate(*Proof) error, which must make no request, can refuse a credential or
// a configuration before anyone is asked for anything.
type Method interface {
	// Accepts reports whether the method can prove the credential.
	Accepts(Credential) bool
	// Begin sends a code or fetches what is to be signed. For a resend it is
	// called again, with the State that it left.
	Begin(context.Context, *Proof) error
	// Ask gets the answer from the person, their device or a key.
	Ask(context.Context, *Proof) (answer string, err error)
	// Finish gives the answer to [Proof.Submit]. For a code that is malformed
	// it returns ErrInvalidCode instead, and Ask is called again at no cost.
	Finish(ctx context.Context, p *Proof, answer string) error
}

// Identity is a credential with the means to prove it: what SignIn signs in
// with, and what Link adds. The packages reauth and passkey make them.
type Identity struct {
	Credential Credential
	Method     Method
}

// CodeFunc asks a person for a code. It may return ErrResend or ErrAnotherMethod.
type CodeFunc func(context.Context, CodeRequest) (string, error)

// CodeRequest says which code is wanted, and why.
type CodeRequest struct {
	Credential Credential
	Scopes     []Scope
	Operation  Operation
	Attempt    int // counts from 1
	// LastError is why the last answer was refused, or nil. ErrInvalidCode with an
	// *APIError means a wrong code, and without one a malformed code.
	LastError error
	// TriesLeft is how many more codes may be sent to Dynamic, this one included.
	TriesLeft int
	// Resent is true if a new code has just been sent, as the person asked.
	Resent bool
}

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

	env     *proofEnv
	flow    proofFlow
	asked   CodeRequest
	secrets []string // what an error must not repeat
}

// proofFlow is the part of a proof that depends on its purpose: whose session its
// requests carry, and what becomes of the reply. There is one each for a step-up
// (approval.go), a sign-in (signin.go) and a link (link.go).
type proofFlow interface {
	call(context.Context, api.Call) error
	// submit makes the request that completes the proof.
	submit(ctx context.Context, call api.Call, scopes []Scope) error
	// complete runs once the Method has returned. For a sign-in it may prompt.
	complete(context.Context, *Proof) error
	// describe fills in what a Pending needs to rebuild the flow.
	describe(*pendingV1)
}

// proofEnv is what every proof of one client shares.
type proofEnv struct {
	environmentID, origin string
	captcha               func(context.Context) (string, error)
	clock                 *api.Clock
	tokens                session.Tokens
	log                   *slog.Logger
}

func (e *proofEnv) newProof(purpose Purpose, cred Credential, op Operation, flow proofFlow) *Proof {
	if judge, ok := flow.(interface{ choose(Credential) }); ok {
		judge.choose(cred) // it needs its own copy, since a Method may change the Proof's
	}
	return &Proof{
		Purpose: purpose, Credential: cred, EnvironmentID: e.environmentID, Origin: e.origin,
		env: e, flow: flow, asked: CodeRequest{Operation: op},
	}
}

func (e *proofEnv) resumeProof(v *pendingV1, flow proofFlow) *Proof {
	p := e.newProof(v.Purpose, Credential(v.Credential), Operation{v.Action, v.Target}, flow)
	p.Scopes, p.Data, p.State = slices.Clone(v.Scopes), v.Data, v.State
	return p
}

// AskCode calls ask with what there is to tell the person about this attempt.
func (p *Proof) AskCode(ctx context.Context, ask CodeFunc) (string, error) {
	if ask == nil {
		return "", errs.Invalid("stepup: the method has no CodeFunc, so it serves only split proofs: give it one")
	}
	request := p.asked
	request.Credential, request.Scopes = p.Credential, slices.Clone(p.Scopes)
	return ask(ctx, request)
}

// Call makes a request for the proof. The path is relative to the environment,
// as in "emailVerifications/create"; in and out are JSON bodies, or nil.
func (p *Proof) Call(ctx context.Context, method, path string, in, out any) error {
	return p.flow.call(ctx, p.newCall(method, path, in, out))
}

// Submit posts the request that completes the proof, and keeps the session and
// the elevated token in its reply. The body must have Scopes as requestedScopes.
func (p *Proof) Submit(ctx context.Context, path string, body any) error {
	err := p.flow.submit(ctx, p.newCall(http.MethodPost, path, body, nil), p.Scopes)
	p.Done = err == nil
	return err
}

func (p *Proof) newCall(method, path string, in, out any) api.Call {
	return api.Call{
		Method: method, Path: strings.TrimPrefix(path, "/"), In: in, Out: out,
		Secrets: append(slices.Clip(p.secrets), p.State),
	}
}

// Captcha returns a token from Config.Captcha, or an empty one if that is nil.
func (p *Proof) Captcha(ctx context.Context) (string, error) {
	if p.env.captcha == nil {
		return "", nil
	}
	token, err := p.env.captcha(ctx)
	if err != nil {
		return "", fmt.Errorf("stepup: the captcha: %w", err)
	}
	p.secrets = append(p.secrets, token)
	return token, nil
}

// Now returns the time on the server's clock, as its last reply gave it.
func (p *Proof) Now() time.Time { return p.env.clock.Now() }

// ClaimPeriod waits for a TOTP period of this length that no client of the same
// store has claimed, claims it, and returns a time within it.
func (p *Proof) ClaimPeriod(ctx context.Context, period time.Duration) (time.Time, error) {
	if period < time.Second {
		return time.Time{}, errs.Invalid("stepup: a TOTP period is at least a second")
	}
	for {
		now := p.Now()
		wait, err := p.env.tokens.ClaimPeriod(ctx, now, period)
		if err != nil || wait == 0 {
			return now, err
		}
		p.env.log.InfoContext(ctx, "waiting for the next TOTP period", "wait", wait)
		if err := retry.Sleep(ctx, wait); err != nil {
			return time.Time{}, err
		}
	}
}

// Format prints the proof without its Data and State.
func (p Proof) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "Proof{Purpose: %q, Credential: %q, Scopes: %q}", p.Purpose, p.Credential, p.Scopes)
}

// LogValue logs what Format prints.
func (p Proof) LogValue() slog.Value { return printed(p) }

const (
	// maxWrong matches Dynamic's limit of three attempts at an emailed code.
	maxWrong = 3
	// maxAsks ends a proof in which malformed answers or resends would go on for ever.
	maxAsks = 20
	// maxAnswer is far above the largest answer, which is a new passkey's JSON.
	maxAnswer = 256 << 10
)

// run is a blocking proof: the steps of a split one, with Ask between them.
func (p *Proof) run(ctx context.Context, m Method) error {
	p.Blocking, p.asked.TriesLeft = true, maxWrong
	if err := p.start(ctx, m); err != nil || p.Done {
		return err
	}
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		p.asked.Attempt++
		var answer string
		err := safely(m, func() (err error) { answer, err = m.Ask(ctx, p); return err })
		switch {
		case errors.Is(err, ErrResend) && p.asked.Attempt < maxAsks:
			// After a rate limit, the code that was sent before still works.
			if err = safely(m, func() error { return m.Begin(ctx, p) }); err != nil && !errors.Is(err, ErrRateLimited) {
				return err
			}
			p.asked.LastError, p.asked.Resent = err, err == nil
			continue
		case err != nil:
			return err
		}
		if err = p.finish(ctx, m, answer); !errors.Is(err, ErrInvalidCode) || p.Done {
			return err
		}
		if errors.As(err, new(*APIError)) {
			p.asked.TriesLeft--
		}
		if p.asked.TriesLeft == 0 || p.asked.Attempt >= maxAsks {
			return err
		}
		p.asked.LastError, p.asked.Resent = err, false
	}
}

// begin is the first half of a split proof. It returns nil if that half ends the proof.
func (p *Proof) begin(ctx context.Context, m Method) (*Pending, error) {
	if err := p.start(ctx, m); err != nil || p.Done {
		return nil, err
	}
	v := &pendingV1{
		Environment: p.EnvironmentID, Purpose: p.Purpose, Scopes: p.Scopes, Expires: p.Now().Add(savedLife).Unix(),
		Action: p.asked.Operation.Action, Target: p.asked.Operation.Target,
		Credential: credentialV1(p.Credential), Data: p.Data, State: p.State,
	}
	p.flow.describe(v)
	return &Pending{v}, nil
}

func (p *Proof) start(ctx context.Context, m Method) error {
	if err := p.validate(m); err != nil {
		return err
	}
	if err := safely(m, func() error { return m.Begin(ctx, p) }); err != nil || !p.Done {
		return err
	}
	return p.flow.complete(ctx, p)
}

// validate checks that m can make this proof, without a request.
func (p *Proof) validate(m Method) error {
	if err := p.fits(m); err != nil {
		return err
	}
	if v, ok := m.(interface{ Validate(*Proof) error }); ok {
		return safely(m, func() error { return v.Validate(p) })
	}
	return nil
}

func (p *Proof) fits(m Method) error {
	if m == nil {
		return errs.Invalid("stepup: the Method is nil: %w", ErrNoMethod)
	}
	return safely(m, func() error {
		if c := p.Credential; !m.Accepts(c) {
			return errs.Invalid("stepup: %s cannot prove a credential with Kind %q, Chain %q and Provider %q: %w",
				nameOf(m), text.Scrub(string(c.Kind)), text.Scrub(string(c.Chain)), text.Scrub(c.Provider), ErrNoMethod)
		}
		return nil
	})
}

// finish gives the answer to m, and completes the proof.
func (p *Proof) finish(ctx context.Context, m Method, answer string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if len(answer) > maxAnswer {
		return errs.Invalid("stepup: the answer is over the limit of 256 KiB")
	}
	p.secrets = []string{answer, text.Trim(answer)}
	if digits, ok := text.Digits(answer); ok {
		p.secrets = append(p.secrets, digits)
	}
	err := safely(m, func() error { return m.Finish(ctx, p, answer) })
	if err == nil && !p.Done {
		err = fmt.Errorf("stepup: %s finished without calling Submit", nameOf(m))
	}
	if err != nil {
		return err
	}
	return p.flow.complete(ctx, p)
}

// safely runs a step of m, and turns a panic into an error.
func safely(m Method, step func() error) error {
	_, err := guard.Call(fmt.Sprintf("stepup: the method %T", m), func() (struct{}, error) { return struct{}{}, step() })
	return err
}

func nameOf(m Method) string {
	if named, ok := m.(fmt.Stringer); ok {
		return named.String()
	}
	return fmt.Sprintf("%T", m)
}
