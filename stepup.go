package stepup

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/binding"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/pace"
	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/scopecache"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/tokenstate"
)

// requestsPerStepUp is what a step-up reserves in the pacer: one request to begin
// the proof, one to finish it, and the gated request.
const requestsPerStepUp = 3

// need is one caller's want of a token.
type need struct {
	snap   session.Snapshot
	scopes []Scope // one, except for Elevate and Check
	subject

	// ahead is set for Elevate and Check, which leave a held token in the store.
	ahead bool
	// forced is set once Dynamic has refused the request, which overrules the check.
	forced         bool
	rejectedTokens []tokenstate.Token
}

// want describes the held tokens that would meet n for one of its scopes.
func (n *need) want(scope Scope) session.Want {
	if binding.IsConfirm(n.binding) {
		return session.Want{Scope: confirmScope, For: []string{n.binding}}
	}
	names := []string{"", n.binding, binding.Legacy(n.op.Action, n.op.Target)}
	return session.Want{Scope: string(scope), For: names, Except: n.rejectedTokens}
}

// tokenScopes returns the scopes that a token must have to meet n.
func (n *need) tokenScopes() []string {
	if binding.IsConfirm(n.binding) {
		return []string{confirmScope}
	}
	return scopeNames(n.scopes)
}

// grant is what a gated request is sent with. Its JWT is empty if none is needed.
type grant struct {
	tokenstate.Token
	fromStore bool              // it is single-use, and was taken out of the store
	places    *pace.Reservation // what is left of its step-up's places in the pacer
}

type outcome = queue.Outcome[grant]

// stepUp gets tokens: a held one if it can, and otherwise by the check, a prompt
// and a proof. It knows nothing of the request that the token is for.
type stepUp struct {
	api       *api.Client
	sessions  *session.Manager
	checker   checker
	approvals *approvals
	prompter  *prompter
	cache     *scopecache.Cache
	log       *slog.Logger
	queue     queue.Queue[grant]
}

// ready is the fast path. It reports whether a request can go at once: with a
// multi-use token, or with an empty one because the scope is not required.
func (s *stepUp) ready(snap *session.Snapshot, scope Scope) (token tokenstate.Token, ok bool) {
	switch held, found := snap.Find(session.Want{Scope: string(scope), For: []string{""}}); {
	case !found:
		return token, s.cache.NotRequired(snap.SignInID(), string(scope), snap.At)
	case held.SingleUse: // it has to be taken out of the store
		return token, false
	default:
		return held, true
	}
}

// obtain returns a grant for n, and the session to send it with.
func (s *stepUp) obtain(ctx context.Context, n need) (grant, session.Snapshot, error) {
	g, missing, err := s.useHeld(ctx, n)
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
		s.putBack(ctx, n.snap, g)
		return grant{}, n.snap, err
	}
	return g, snap, nil
}

// obtainForLater is obtain that leaves the token in the store. If that is single-use,
// it then serves only a call with the given binding, or any call if that is empty.
func (s *stepUp) obtainForLater(ctx context.Context, n need, binding string) (session.Snapshot, error) {
	g, snap, err := s.obtain(ctx, n)
	g.places.Release()
	if err != nil || !g.SingleUse {
		return snap, err // the proof itself has stored a multi-use token
	}
	g.For = binding
	return snap, s.sessions.Tokens.Add(ctx, snap, g.Token)
}

// challenge returns the challenge that would meet n, or nil if none is needed.
func (s *stepUp) challenge(ctx context.Context, n need) (*Challenge, error) {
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

// useHeld meets n from what is held or known, and returns the scopes that it cannot.
// Unless n is ahead of need, it takes a single-use token out of the store.
func (s *stepUp) useHeld(ctx context.Context, n need) (g grant, missing []Scope, err error) {
	for _, scope := range n.scopes {
		var ok bool
		if n.ahead {
			_, ok = n.snap.Find(n.want(scope))
		} else if g, ok, err = s.takeHeld(ctx, n, scope); err != nil {
			return grant{}, nil, err
		}
		if !ok && (n.forced || !s.cache.NotRequired(n.snap.SignInID(), string(scope), n.snap.At)) {
			missing = append(missing, scope)
		}
	}
	return g, missing, nil
}

// takeHeld returns a held token for n, and removes it if it is single-use.
func (s *stepUp) takeHeld(ctx context.Context, n need, scope Scope) (grant, bool, error) {
	token, ok, err := s.sessions.Tokens.Take(ctx, n.snap, n.want(scope))
	return grant{Token: token, fromStore: token.SingleUse}, ok, err
}

// wait queues for a step-up. Callers of a multi-use scope share one, and callers of
// a single-use scope get one each.
func (s *stepUp) wait(ctx context.Context, n need) (grant, error) {
	if s.sessions.Nested(ctx) {
		return grant{}, s.checker.refuseIfRequired(ctx, n.snap, n.scopes, n.forced)
	}
	want, deadline := n.want(n.scopes[0]), retry.Deadline(ctx)
	var places *pace.Reservation // set only by this caller's own run, before it is served
	g, err := s.queue.Wait(ctx, queue.Job[grant]{
		Group: n.snap.SignInID(),
		Keys:  n.tokenScopes(),
		Run: func(ctx context.Context, finish func(outcome) bool) {
			s.run(WithScope(ctx, ""), n, deadline, func(out outcome) {
				places, out.Value.places = out.Value.places, nil
				if !finish(out) {
					places.Release()
					s.putBack(ctx, n.snap, out.Value)
				}
			})
		},
		Exclusive: func() bool { return s.expectsSingleUse(want.Scope) },
		// Not for a caller that has just been refused with this very answer.
		Accepts: func(g grant) bool { return !n.forced || g.JWT != "" && !want.Excepts(g.Token) },
	})
	if shared, ok := err.(*ChallengeError); ok { //nolint:errorlint // a wrapped one is not this step-up's
		// Each caller gets a challenge that is bound to its own call.
		ch := shared.Challenge
		return grant{}, &ChallengeError{s.approvals.challenge(n.snap, n.subject, ch.Scopes, ch.Credentials)}
	} else if err != nil {
		return grant{}, err
	}
	g.places = places
	return g, nil
}

func (s *stepUp) expectsSingleUse(scope string) bool {
	if singleUse, seen := s.cache.SingleUse(scope); seen {
		return singleUse
	}
	return Scope(scope).exclusive() || scope == confirmScope
}

// run is one step-up. It calls finish once, and before it gives up the prompt's
// turn, so that a refusal reaches other callers before they can prompt.
func (s *stepUp) run(ctx context.Context, n need, deadline time.Time, finish func(outcome)) {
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
// prove. It is done if nothing is left to ask for.
func (s *stepUp) check(ctx context.Context, n *need) (offered []Credential, out outcome, done bool) {
	n.scopes, offered, out.Err = s.checker.check(ctx, n.snap, n.scopes, n.forced)
	if out.Err != nil || len(n.scopes) == 0 {
		out.OwnerOnly = isOwnDeadline(out.Err, retry.Deadline(ctx))
		return nil, out, true
	}
	// The check has shown the server's time, by which a held token may still be live.
	out, done = s.reloadAndUseHeld(ctx, n, s.sessions.Continue)
	return offered, out, done
}

// reloadAndUseHeld is useHeld after a wait. It narrows n to the scopes that are still
// missing, and is done if there are none.
func (s *stepUp) reloadAndUseHeld(ctx context.Context, n *need, read readFunc) (out outcome, done bool) {
	if n.snap, out.Err = read(ctx, n.snap); out.Err == nil {
		out.Value, n.scopes, out.Err = s.useHeld(ctx, *n)
	}
	out.OwnerOnly = out.Err == nil && (n.ahead || out.Value.SingleUse)
	return out, len(n.scopes) == 0 || out.Err != nil
}

type readFunc func(context.Context, session.Snapshot) (session.Snapshot, error)

// ask runs the prompt, and returns the token that it got.
func (s *stepUp) ask(ctx context.Context, n need, offered []Credential, deadline time.Time) outcome {
	places, err := s.api.Reserve(retry.WithSoftDeadline(ctx, deadline), requestsPerStepUp)
	if err != nil {
		return outcome{Err: err, OwnerOnly: true}
	}
	// A proof that the prompt makes in two halves leaves its token in the store,
	// under a name that only this step-up knows.
	n.binding = binding.Narrow(n.binding)
	// A blocking proof hands its token to the prompter, from approvalFlow.submit.
	ch := s.approvals.challenge(n.snap, n.subject, n.scopes, offered)
	token, proved, err := s.prompter.run(ctx, ch, n.snap.User(), places)
	if err == nil && !proved {
		token, err = s.collect(ctx, n)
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

// collect takes the token that a prompt got through Finish, on any client of the store.
func (s *stepUp) collect(ctx context.Context, n need) (token tokenstate.Token, err error) {
	snap, err := s.sessions.Reload(ctx, n.snap)
	if err == nil {
		token, _, err = s.sessions.Tokens.Take(ctx, snap, n.want(n.scopes[0]))
	}
	return token, err
}

func covers(token tokenstate.Token, scopes []string) bool {
	return !slices.ContainsFunc(scopes, func(scope string) bool { return !slices.Contains(token.Scopes, scope) })
}

// evict forgets what led to a step-up refusal: the token, or the belief that
// none was needed.
func (s *stepUp) evict(ctx context.Context, scope Scope, g grant) {
	s.cache.SetRequired(string(scope))
	if g.JWT == "" || g.SingleUse {
		return
	}
	if err := s.sessions.Tokens.Remove(ctx, g.Token); err != nil {
		s.log.WarnContext(ctx, "refused token not dropped", "scope", scope, "error", err)
	}
}

// putBack gives back a held single-use token that the server surely did not act on.
// One that came from a prompt is dropped, since its call is giving up.
func (s *stepUp) putBack(ctx context.Context, snap session.Snapshot, g grant) {
	if !g.fromStore {
		return
	}
	log := s.log.With("user", snap.User(), "scope", strings.Join(g.Scopes, " "))
	if err := s.sessions.Tokens.Add(ctx, snap, g.Token); err != nil {
		log.InfoContext(ctx, "unspent token dropped", "error", err)
	} else {
		log.DebugContext(ctx, "unspent token kept")
	}
}

// dismissOthers fails the callers of every sign-in but the current one, and ends
// their prompts.
func (s *stepUp) dismissOthers() {
	current := s.sessions.LastSignInID()
	s.queue.FailAll(session.ErrUserChanged, func(id string) bool { return id != current })
}
