package stepup

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/input"
	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
	"github.com/stepup-go/stepup/tokenstate"
)

var signInOperation = Operation{Action: "sign in"}

// signInSteps takes a sign-in through its steps: a first proof, and then whichever of
// a device link, MFA, enrolment and profile fields the environment asks for.
type signInSteps struct {
	env          *proofEnv
	api          *api.Client
	sessions     *session.Manager
	prompter     *prompter
	hasDeviceKey bool
	// signedIn is called once a new session has been stored.
	signedIn   func()
	mfaPrompts queue.Queue[struct{}]
}

func (s *signInSteps) signIn(ctx context.Context, id Identity, guard session.SignInGuard) error {
	p, err := s.newProof(ctx, id, guard)
	if err != nil {
		return err
	}
	ctx, end := s.sessions.Nest(ctx)
	defer end()
	return p.run(ctx, id.Method)
}

func (s *signInSteps) newProof(ctx context.Context, id Identity, guard session.SignInGuard) (*Proof, error) {
	if id.Credential.isFactor() {
		return nil, errs.Invalid("stepup: a second factor cannot start a sign-in")
	}
	// Before a code is spent on a session that there is nowhere to keep.
	if err := s.sessions.CheckStore(ctx); errors.Is(err, tokenstate.ErrUnavailable) {
		return nil, err
	}
	return s.env.newProof(PurposeSignIn, id.Credential, signInOperation, &signInFlow{signInSteps: s, guard: guard}), nil
}

// waiting returns a flow for the unfinished sign-in, if there is one and the client
// has no finished session to use instead.
func (s *signInSteps) waiting(ctx context.Context) (*signInFlow, error) {
	u := s.sessions.Unfinished()
	if u == nil || u.Session.Wants(session.WantsDevice) {
		return nil, nil
	}
	snap, err := s.sessions.Load(ctx)
	if err != nil || snap.Usable() && snap.Session.JWT() != u.Guard.Replaces.JWT() {
		return nil, err
	}
	return &signInFlow{signInSteps: s, guard: u.Guard, unfinished: u.Session, supplies: true}, nil
}

// resume rebuilds the flow of a saved step.
func (s *signInSteps) resume(v *pendingV1) (func() proofFlow, error) {
	step := signInFlow{signInSteps: s, guard: s.sessions.BeginSignIn(), supplies: v.Purpose == PurposeLink}
	if v.Unfinished != "" {
		var err error
		if step.unfinished, err = s.sessions.Parse(v.Unfinished); err != nil {
			return nil, errs.Invalid("stepup: the pending proof's session: %w", err)
		}
	}
	return func() proofFlow { return new(step) }, nil
}

// maxLink is the length of the longest emailed link, with a mail filter's wrapping.
const maxLink = 64 << 10

func (s *signInSteps) registerDevice(ctx context.Context, link string) error {
	switch link = text.Unquote(link); {
	case !s.hasDeviceKey:
		return errors.New("stepup: RegisterDevice needs Config.DeviceKey")
	case len(link) > maxLink:
		return errs.Invalid("stepup: the link is over the limit of 64 KiB")
	case strings.Contains(link, "://"):
		link = input.LinkParam(link, "deviceRegistrationToken")
	}
	token, err := input.Secret("stepup: the link's deviceRegistrationToken", link)
	if err != nil {
		return err
	}
	f := &signInFlow{signInSteps: s, guard: s.sessions.BeginSignIn()}
	if u := s.sessions.Unfinished(); u != nil && u.Session.Wants(session.WantsDevice) {
		f.unfinished = u.Session
	}
	err = f.submit(ctx, api.Call{
		Method: http.MethodPost, Path: "deviceRegistration", Secrets: []string{token},
		Header: http.Header{"X-Dynamic-Device-Registration-Token": {token}},
	}, nil)
	if err != nil {
		return err
	}
	if f.unfinished != nil && f.reply.User != nil && f.reply.User.ID != f.unfinished.User {
		return errs.Invalid("stepup: the registration link is for another user than the one signing in")
	}
	return f.complete(ctx, nil)
}

// signInFlow is one step of a sign-in. Its requests carry the unfinished session of
// the step before, if any, and never the stored one.
type signInFlow struct {
	*signInSteps
	guard      session.SignInGuard
	unfinished *session.Session
	prompt     *openPrompt
	// supplies is set for a step that adds something to the user, such as a first
	// factor. It has succeeded even if the sign-in wants more.
	supplies bool

	reply api.Result // the last one that had a session
}

func (f *signInFlow) describe(v *pendingV1) { v.Unfinished = f.unfinished.JWT() }

func (f *signInFlow) call(ctx context.Context, call api.Call) error {
	if f.unfinished != nil {
		call.Bearer, call.User = f.unfinished.Bearer, f.unfinished.User
	}
	res, err := f.api.Do(ctx, call)
	if res.Session != "" || f.reply.Session == "" {
		f.reply = res
	}
	return err
}

func (f *signInFlow) submit(ctx context.Context, call api.Call, _ []Scope) error {
	return f.call(ctx, call)
}

// complete takes in the session that the step has brought.
func (f *signInFlow) complete(ctx context.Context, _ *Proof) error {
	if f.reply.Session == "" {
		if f.supplies {
			return nil
		}
		return errors.New("stepup: the reply to the sign-in has no session, in its body or in a cookie")
	}
	next, err := f.sessions.Parse(f.reply.Session)
	if err != nil {
		return fmt.Errorf("stepup: the session in the reply: %w", err)
	}
	switch {
	case next.Unfinished == nil:
		if err = f.sessions.CompleteSignIn(ctx, next, f.guard); err == nil {
			f.signedIn()
		}
	case next.Wants(session.WantsDevice):
		if !f.hasDeviceKey {
			return fmt.Errorf("stepup: set Config.DeviceKey and sign in again: %w", ErrDeviceRegistration)
		}
		err = f.keep(ctx, next, fmt.Errorf("stepup: %w", ErrDeviceRegistration))
	default:
		err = f.nextStep(ctx, next)
	}
	if f.supplies && errors.As(err, new(*SignInError)) {
		return nil
	} else if err == nil {
		f.prompt.accept(tokenstate.Token{})
	}
	return err
}

// nextStep proves a factor if the unfinished session wants that, and otherwise says
// what the app must supply.
func (f *signInFlow) nextStep(ctx context.Context, next *session.Session) error {
	missing := &SignInError{cause: next.UnfinishedError()}
	// A reply to MFA that asks for MFA again would never end.
	afterMFA := f.unfinished.Wants(session.WantsMFA) && !f.unfinished.Wants(session.WantsDevice)
	if next.Wants(session.WantsMFA) && (!afterMFA || f.supplies) {
		step := &signInFlow{signInSteps: f.signInSteps, unfinished: next}
		found, err := listFactors(true, func(call api.Call) error { return step.call(ctx, call) })
		if err != nil {
			return err
		}
		if found.hasMFA && !afterMFA {
			return f.proveMFA(ctx, next, f.guard, append(found.factors, recoveryCode))
		}
		missing.EnrollMFA = !found.hasMFA
	}
	if user := f.reply.User; user != nil {
		missing.Fields = requiredFields(user)
		missing.SaveRecoveryCodes = user.SavedRecoveryCodes == "pending"
	}
	return f.keep(ctx, next, missing)
}

func (f *signInFlow) keep(ctx context.Context, next *session.Session, missing error) error {
	f.env.log.InfoContext(ctx, "sign-in unfinished", "user", next.User, "error", missing)
	f.sessions.KeepUnfinished(session.Unfinished{Session: next, Guard: f.guard, Err: missing})
	return missing
}

func requiredFields(user *wire.User) (names []string) {
	for _, field := range user.MissingFields {
		if field.Required {
			names = append(names, text.Scrub(field.Name))
		}
	}
	return names
}

func (s *signInSteps) mfaChallenge(unfinished *session.Session, guard session.SignInGuard, factors []Credential) *Challenge {
	return &Challenge{Credentials: factors, Operation: signInOperation, source: &challengeSource{
		env: s.env, purpose: PurposeSignIn, newFlow: func(prompt *openPrompt) proofFlow {
			return &signInFlow{signInSteps: s, guard: guard, unfinished: unfinished, prompt: prompt}
		},
	}}
}

func (s *signInSteps) proveMFA(ctx context.Context, unfinished *session.Session, guard session.SignInGuard, factors []Credential) error {
	ch := s.mfaChallenge(unfinished, guard, factors)
	ask := func(ctx context.Context) error {
		_, proved, err := s.prompter.run(ctx, ch, unfinished.User, nil)
		if err == nil && !proved {
			return errNoProof
		}
		return err
	}
	switch {
	case !s.prompter.exists():
		return &ChallengeError{ch}
	case s.prompter.isWithin(ctx):
		return errNested
	case guard.Automatic: // it has the turn already
		return ask(ctx)
	}
	// In a queue, so that a sign-out ends the prompt.
	_, err := s.mfaPrompts.Do(ctx, unfinished.Bearer, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, s.sessions.InPromptTurn(ctx, ask)
	})
	return err
}

// dismiss ends the MFA prompts of sign-ins that a sign-out has overtaken.
func (s *signInSteps) dismiss() {
	s.mfaPrompts.FailAll(session.ErrUserChanged, func(string) bool { return true })
}
