package stepup

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/stepup-go/stepup/internal/approval"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/pace"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/tokenstate"
)

// Challenge is a request for the user to prove one of their credentials.
type Challenge struct {
	// Scopes is what the proof will grant. It is empty for the MFA of a sign-in.
	Scopes []Scope
	// Credentials is what this user may prove, the server's default first and
	// recovery codes last. It is never empty. A user who has a second factor (MFA)
	// is not offered email, SMS, wallet or social proofs.
	Credentials []Credential
	Operation   Operation

	source *challengeSource
	prompt *openPrompt // nil unless the challenge was given to a Prompt
}

// challengeSource makes the proofs that answer one challenge.
type challengeSource struct {
	env     *proofEnv
	purpose Purpose
	nextOld time.Time // as in subject
	newFlow func(*openPrompt) proofFlow
}

// ChallengeError is returned by a call that needs step-up when Config.Prompt is
// nil. Answer its Challenge, and make the call again.
type ChallengeError struct {
	Challenge *Challenge
}

// Error names the operation that needs a proof.
func (e *ChallengeError) Error() string {
	return fmt.Sprintf("stepup: step-up is required to %s, and there is no Config.Prompt: answer the challenge, then call again",
		cmp.Or(e.Challenge, new(Challenge)).Operation)
}

// Unwrap returns ErrStepUpRequired.
func (e *ChallengeError) Unwrap() error { return ErrStepUpRequired }

// Verify proves cred, one of the challenge's credentials, by m. A wrong code is
// asked for again, three tries in all. If the person asks for another method it
// returns ErrAnotherMethod.
func (ch *Challenge) Verify(ctx context.Context, cred Credential, m Method) error {
	p, err := ch.newProof(cred)
	if err != nil {
		return err
	}
	if ch.prompt != nil { // in case ctx is not the prompt's
		var leave func()
		ctx, leave = ch.prompt.enter(ctx)
		defer leave()
	}
	return p.run(ctx, m)
}

// Begin is the first half of Verify, for a server that cannot wait for a
// person. [Client.Finish] is the second.
func (ch *Challenge) Begin(ctx context.Context, cred Credential, m Method) (*Pending, error) {
	p, err := ch.newProof(cred)
	if err != nil {
		return nil, err
	}
	return p.begin(ctx, m)
}

func (ch *Challenge) validate() error {
	switch {
	case ch == nil || ch.source == nil:
		return errs.Invalid("stepup: the challenge is nil, or did not come from a client")
	case ch.prompt != nil && !ch.prompt.isOpen():
		return errs.Invalid("stepup: the challenge can no longer be answered, because its prompt has returned")
	}
	return nil
}

func (ch *Challenge) newProof(cred Credential) (*Proof, error) {
	if err := ch.validate(); err != nil {
		return nil, err
	}
	i := slices.IndexFunc(ch.Credentials, func(c Credential) bool { return c.ID == cred.ID && c.Kind == cred.Kind })
	if i < 0 {
		return nil, errs.Invalid("stepup: the challenge does not offer that %s credential: %w", text.Scrub(string(cred.Kind)), ErrNoMethod)
	}
	scopes, err := cleanScopes(ch.Scopes)
	if err != nil {
		return nil, err
	}
	p := ch.source.env.newProof(ch.source.purpose, ch.Credentials[i], ch.Operation, ch.source.newFlow(ch.prompt))
	p.Scopes = scopes
	return p, nil
}

var challengeFormat = approval.ChallengeFormat

// challengeV1 is the stored form of a Challenge. It is a Pending whose credential
// has yet to be chosen.
type challengeV1 struct {
	pendingV1
	Credentials []credentialV1 `json:"creds"`
	// NextOld is for backend, which may be unable to offer any of Credentials.
	NextOld time.Time `json:"nextOld,omitzero"`
}

// Save returns the challenge as a short text, which [Client.ResumeChallenge] takes
// in another request or another process. It is good for the same user and
// environment, for ten minutes.
//
// The text is neither signed nor encrypted, and for the MFA of a sign-in it holds
// the unfinished session. Keep it on the server.
func (ch *Challenge) Save() ([]byte, error) {
	if err := ch.validate(); err != nil {
		return nil, err
	}
	env := ch.source.env
	v := challengeV1{pendingV1: pendingV1{
		Environment: env.environmentID, Purpose: ch.source.purpose, Scopes: ch.Scopes,
		Expires: env.clock.Now().Add(savedLife).Unix(), Action: ch.Operation.Action, Target: ch.Operation.Target,
	}}
	v.NextOld = ch.source.nextOld
	ch.source.newFlow(ch.prompt).describe(&v.pendingV1)
	for _, cred := range ch.Credentials {
		v.Credentials = append(v.Credentials, credentialV1(cred))
	}
	return challengeFormat.Encode(&v)
}

func parseChallenge(data []byte) (v challengeV1, err error) {
	if err := challengeFormat.Decode(data, &v); err != nil {
		return v, err
	}
	if !v.valid() || v.Purpose == PurposeLink || len(v.Credentials) == 0 {
		return v, errs.Invalid("stepup: the saved challenge is damaged")
	}
	return v, nil
}

func (v *challengeV1) challenge(env *proofEnv, newFlow func() proofFlow) *Challenge {
	ch := &Challenge{Scopes: v.Scopes, Operation: Operation{v.Action, v.Target}, source: &challengeSource{
		env: env, purpose: v.Purpose, newFlow: func(*openPrompt) proofFlow { return newFlow() },
	}}
	for _, cred := range v.Credentials {
		ch.Credentials = append(ch.Credentials, Credential(cred))
	}
	return ch
}

// Format prints the challenge without the session behind it.
func (ch Challenge) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "Challenge{Scopes: %q, Credentials: %q, Operation: %q}", ch.Scopes, ch.Credentials, ch.Operation)
}

// LogValue logs what Format prints.
func (ch Challenge) LogValue() slog.Value { return printed(ch) }

// openPrompt ties a challenge to the prompt that is running for it, and collects
// that prompt's result.
type openPrompt struct {
	// enter marks a context as the prompt's, until leave is called.
	enter  func(context.Context) (_ context.Context, leave func())
	places *pace.Reservation

	mu     sync.Mutex
	closed bool
	proved bool
	token  tokenstate.Token
}

// accept records a proof, unless the prompt has returned. It does nothing on nil.
func (o *openPrompt) accept(token tokenstate.Token) {
	if o == nil {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.closed {
		o.proved, o.token = true, token
	}
}

func (o *openPrompt) isOpen() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return !o.closed
}

func (o *openPrompt) close() (token tokenstate.Token, proved bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed = true
	return o.token, o.proved
}
