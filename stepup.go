package stepup

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/approval"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/pace"
	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// requestsPerStepUp is what a step-up reserves in the pacer: one request to begin
	// the proof, one to finish it, and the gated request.
	requestsPerStepUp = 3
	// requestsForDates is reserved too under ConfirmMinAge, for reading the factors
	// before and after the proof.
	requestsForDates = 2
)

type outcome = queue.Outcome[grant]

// stepUp gets tokens: a held one if it can, and otherwise by the check, a prompt
// and a proof. It knows nothing of the request that the token is for.
type stepUp struct {
	api       *api.Client
	sessions  *session.Manager
	held      heldTokens
	checker   checker
	approvals *approvals
	prompter  *prompter
	queue     queue.Queue[grant]
}

// obtain returns a grant for n, and the session to send it with. It takes a held token
// if there is one, and otherwise waits for a step-up.
func (s *stepUp) obtain(ctx context.Context, n tokenRequest) (grant, session.Snapshot, error) {
	g, missing, err := s.held.takeOrMissing(ctx, n)
	if err != nil || len(missing) == 0 {
		return g, n.snap, err
	}
	n.scopes = missing
	g, err = s.wait(ctx, n)
	if errors.As(err, new(promptError)) && errors.Is(err, ErrSessionExpired) && s.sessions.CanSignIn(ctx) {
		g, err = s.wait(ctx, n) // the session ran out at the prompt, and the check signs in again
	}
	if err != nil {
		return grant{}, n.snap, errs.NotSent(err)
	}
	// A proof brings a new session, and the user may have left meanwhile.
	snap, err := s.sessions.Reload(ctx, n.snap)
	if err != nil {
		g.places.Release()
		s.held.putBack(ctx, n.snap, g)
		return grant{}, n.snap, err
	}
	return g, snap, nil
}

// obtainForLater is like obtain, but leaves the token in the store. A single-use token
// then serves only a call with the given binding. With an empty one it serves any call.
func (s *stepUp) obtainForLater(ctx context.Context, n tokenRequest, binding string) (session.Snapshot, error) {
	g, snap, err := s.obtain(ctx, n)
	g.places.Release()
	if err != nil || !g.SingleUse {
		return snap, err // the proof itself has stored a multi-use token
	}
	g.For = binding
	return snap, s.sessions.Tokens.Add(ctx, snap, g.Token)
}

// confirm obtains an approval for Confirm, and spends it if Dynamic accepts the session.
func (s *stepUp) confirm(ctx context.Context, n tokenRequest) error {
	// A JWT that Dynamic has yet to accept may be one that a refresh has ended. It is
	// checked first, so that it cannot take an approval away from the live session.
	held, isHeld := n.snap.Find(n.want(scopeUserUpdate))
	checkFirst := isHeld && !s.sessions.Proven()
	if checkFirst {
		if err := s.approvals.checkSession(ctx, n.snap, nil); err != nil {
			return err
		}
	}
	g, snap, err := s.obtain(ctx, n)
	if err != nil {
		return err
	}
	defer g.places.Release()
	if !checkFirst || g.JWT != held.JWT {
		err = s.approvals.checkSession(ctx, snap, g.places)
	}
	if err == nil {
		err = s.approvals.spend(ctx, snap, g.Token)
	}
	if err != nil && !errors.Is(err, ErrSessionExpired) {
		s.held.putBack(ctx, snap, g)
	}
	return err
}

// requireProven is for a token that is about to be used without the session. If Dynamic
// has yet to accept this client's JWT, it asks now, and puts g back if that fails.
func (s *stepUp) requireProven(ctx context.Context, snap session.Snapshot, g grant) error {
	if g.JWT == "" || s.sessions.Proven() {
		return nil
	}
	_, err := s.checker.ungated.credentials(ctx, snap, nil)
	if err != nil {
		s.held.putBack(ctx, snap, g)
	}
	return err
}

// challenge returns the challenge that would meet n, or nil if none is needed.
func (s *stepUp) challenge(ctx context.Context, n tokenRequest) (*Challenge, error) {
	n.ahead = true
	if out, done := s.reloadAndUseHeld(ctx, &n, s.sessions.Continue); done {
		return nil, out.Err
	}
	offered, out, done := s.check(ctx, &n)
	if done {
		return nil, out.Err
	}
	return s.approvals.challenge(n.snap, n.subject, n.scopes, offered), nil
}

// wait queues for a step-up. Callers of a multi-use scope share one, and callers of
// a single-use scope get one each.
func (s *stepUp) wait(ctx context.Context, n tokenRequest) (grant, error) {
	if s.sessions.Nested(ctx) {
		return grant{}, s.checker.refuseIfRequired(ctx, n.snap, n.scopes, n.forced)
	}
	want, deadline := n.want(n.scopes[0]), retry.Deadline(ctx)
	var places *pace.Reservation // set only by this caller's own run, before it is served
	g, err := s.queue.Wait(ctx, queue.Job[grant]{
		Group: n.snap.SignInID(),
		Keys:  n.tokenScopes(),
		Run: func(ctx context.Context, deliver func(outcome) bool) {
			s.run(WithScope(ctx, ""), n, deadline, func(out outcome) {
				// The outcome may be shared, but the places in the pacer are this caller's alone.
				places, out.Value.places = out.Value.places, nil
				if !deliver(out) {
					places.Release()
					s.held.putBack(ctx, n.snap, out.Value)
				}
			})
		},
		Exclusive: func() bool { return s.held.expectsSingleUse(want.Scope) },
		// A caller that Dynamic has refused needs a token, and not the one that was refused.
		Accepts: func(g grant) bool { return !n.forced || g.JWT != "" && !want.Excepts(g.Token) },
	})
	if shared, ok := err.(*ChallengeError); ok { //nolint:errorlint // a wrapped one is not this step-up's
		// Each caller gets a challenge that is bound to its own call.
		ch := shared.Challenge
		n.nextOld = ch.source.nextOld
		return grant{}, &ChallengeError{s.approvals.challenge(n.snap, n.subject, ch.Scopes, ch.Credentials)}
	} else if err != nil {
		return grant{}, err
	}
	g.places = places
	return g, nil
}

// run is one step-up. To prompt, it takes the prompt's turn: a lock in the store that
// lets one client prompt at a time. It calls finish once, before it gives up the turn.
// That way a declined prompt fails the waiting callers before they can prompt again.
func (s *stepUp) run(ctx context.Context, n tokenRequest, deadline time.Time, finish func(outcome)) {
	// A run ahead of this one in the queue may have left a token.
	if out, done := s.reloadAndUseHeld(ctx, &n, s.sessions.Continue); done {
		finish(out)
		return
	}
	// The check comes before the turn, so that a call which needs no proof never
	// waits for another's prompt.
	offered, out, done := s.check(retry.WithSoftDeadline(ctx, deadline), &n)
	if !done && !s.prompter.exists() {
		out, done = outcome{Err: &ChallengeError{s.approvals.challenge(n.snap, n.subject, n.scopes, offered)}}, true
	}
	if done {
		finish(out)
		return
	}
	err := s.sessions.InPromptTurn(ctx, func(ctx context.Context) error {
		// Whoever had the turn before may have proved what is needed.
		out, done := s.reloadAndUseHeld(ctx, &n, s.sessions.Reload)
		if !done {
			out = s.ask(ctx, n, offered, deadline)
		}
		finish(out)
		return nil
	})
	if err != nil {
		finish(outcome{Err: err})
	}
}

// check narrows n to the scopes that Dynamic requires, and returns what the user may
// prove. If no prompt is needed, or there is an error, it sets done and returns the outcome.
func (s *stepUp) check(ctx context.Context, n *tokenRequest) (offered []Credential, out outcome, done bool) {
	n.scopes, offered, out.Err = s.checker.check(ctx, n)
	if out.Err != nil || len(n.scopes) == 0 {
		out.OwnerOnly = isOwnDeadline(out.Err, retry.Deadline(ctx))
		return nil, out, true
	}
	// The check has shown the server's time, by which a held token may still be live.
	out, done = s.reloadAndUseHeld(ctx, n, s.sessions.Continue)
	return offered, out, done
}

// reloadAndUseHeld looks at the held tokens again, after a wait. It narrows n to the
// scopes that are still missing. If there are none, or there is an error, it sets done.
func (s *stepUp) reloadAndUseHeld(ctx context.Context, n *tokenRequest, read readFunc) (out outcome, done bool) {
	if n.snap, out.Err = read(ctx, n.snap); out.Err == nil {
		out.Value, n.scopes, out.Err = s.held.takeOrMissing(ctx, *n)
	}
	out.OwnerOnly = out.Err == nil && (n.ahead || out.Value.SingleUse)
	return out, len(n.scopes) == 0 || out.Err != nil
}

// readFunc is Manager.Reload, which always reads the store, or Manager.Continue, which
// may reuse a recent snapshot.
type readFunc func(context.Context, session.Snapshot) (session.Snapshot, error)

// ask runs the prompt, and returns the token that it got.
func (s *stepUp) ask(ctx context.Context, n tokenRequest, offered []Credential, deadline time.Time) outcome {
	requests := requestsPerStepUp
	if approval.MinAge(n.binding) > 0 {
		requests += requestsForDates
	}
	places, err := s.api.Reserve(retry.WithSoftDeadline(ctx, deadline), requests)
	if err != nil {
		return outcome{Err: err, OwnerOnly: true}
	}
	// If the Prompt calls Challenge.Verify, prompter.run returns the token. If it calls
	// Begin and Client.Finish instead, the token goes to the store. A unique binding keeps
	// other calls from taking it there.
	n.binding = approval.Narrow(n.binding)
	ch := s.approvals.challenge(n.snap, n.subject, n.scopes, offered)
	token, proved, err := s.prompter.run(ctx, ch, n.snap.User(), places)
	if err == nil && !proved {
		token, err = s.held.takeFinished(ctx, n)
	}
	if err == nil && !covers(token, n.tokenScopes()) {
		err = errNoProof
	}
	if err != nil {
		places.Release()
		return outcome{Err: promptError{err}, FailKeys: n.tokenScopes()}
	}
	return outcome{Value: grant{Token: token, places: places}, OwnerOnly: token.SingleUse}
}

func covers(token tokenstate.Token, scopes []string) bool {
	return !slices.ContainsFunc(scopes, func(scope string) bool { return !slices.Contains(token.Scopes, scope) })
}

// dismissOthers fails the callers of every sign-in but the current one, and ends
// their prompts.
func (s *stepUp) dismissOthers() {
	current := s.sessions.LastSignInID()
	s.queue.FailAll(session.ErrUserChanged, func(id string) bool { return id != current })
}
