package session

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/tokenstate"
)

// SignInGuard records how things stood when a sign-in began, to tell whether its reply
// comes too late.
type SignInGuard struct {
	// Automatic says that the Manager began the sign-in, and holds the prompt's
	// turn for it. Such a sign-in yields to any other that arrives first.
	Automatic bool
	// Replaces is the session that Dynamic refused, if any.
	Replaces *Session

	hold     hold
	signInID string // the store's
}

// isLate reports whether the app has since done something that outranks the sign-in.
func (g SignInGuard) isLate(now hold) bool {
	hasNewJWT := now.own != nil && !now.owns(g.hold.own)
	return now.signOuts != g.hold.signOuts || g.Automatic && hasNewJWT
}

// apply is the change for the session of the sign-in.
func (g SignInGuard) apply(state tokenstate.State, next *Session, newID string) (tokenstate.State, error) {
	stored := recordOf(state)
	isOthers := stored.session != nil && stored.Accepted() && !stored.descendsFrom(next)
	if g.Automatic && isOthers {
		// A client that signs in only to prove itself leaves its user's session in place,
		// because other replicas may have no way in but their descent from it.
		isLive := stored.session.expires > next.issued && !sameSession(stored.session, g.Replaces)
		if !g.hold.isProven() && sameUser(stored.session, next) && isLive {
			return state, nil
		}
		if stored.ID != g.signInID {
			return state, errOutdated
		}
	}
	return applySignIn(state, next, newID), nil
}

// Unfinished is a sign-in that waits for the app to supply something. Its session
// stays out of the store, where other calls would pick it up.
type Unfinished struct {
	Session *Session
	Guard   SignInGuard
	// Err says what is missing.
	Err error
}

// signIns stores the sessions of sign-ins, and starts one when it is needed.
type signIns struct {
	reader *reader
	remote remote
	// signIn signs in with Config.Identity. It is nil if there is none.
	signIn func(context.Context, SignInGuard) error
	queue  queue.Queue[struct{}]

	unfinished atomic.Pointer[Unfinished]
}

// BeginSignIn returns the guard for a sign-in that the app has asked for.
func (s *signIns) BeginSignIn() SignInGuard { return SignInGuard{hold: s.reader.holder.get()} }

// KeepUnfinished remembers a sign-in that the app has yet to finish.
func (s *signIns) KeepUnfinished(u Unfinished) {
	u.Guard.Automatic = false // it no longer has the turn
	s.unfinished.Store(&u)
}

// Unfinished returns the sign-in that the app has yet to finish. It is nil after a sign-out.
func (s *signIns) Unfinished() *Unfinished {
	if u := s.unfinished.Load(); u != nil && !u.Guard.isLate(s.reader.holder.get()) {
		return u
	}
	return nil
}

// CompleteSignIn stores the finished session of a sign-in. If that comes too late, it
// revokes the session and returns ErrUserChanged.
//
// The session is the client's own even if the write fails. It then seeds the store
// later, or a sign-out revokes it.
func (s *signIns) CompleteSignIn(ctx context.Context, next *Session, g SignInGuard) error {
	newID := rand.Text()
	take := func(now hold) (hold, bool) { return now.withSignIn(next), !g.isLate(now) }
	err := storeOwn(ctx, s.reader, take, func(state tokenstate.State) (tokenstate.State, error) {
		return g.apply(state, next, newID)
	})
	switch {
	case !errors.Is(err, errOutdated):
	case !g.Automatic && !g.isLate(s.reader.holder.get()):
		err = nil // it succeeded, and a later sign-in or SetSession has replaced it already
	default:
		s.remote.discard(ctx, next)
		return ErrUserChanged
	}
	if err == nil {
		s.unfinished.Store(nil)
		_, _ = s.reader.Load(ctx) // it tells the listener; after an error the next load does
		s.remote.log.InfoContext(ctx, "signed in", "user", next.User)
	}
	return err
}

// CanSignIn reports whether a call with this context may sign in by itself.
func (s *signIns) CanSignIn(ctx context.Context) bool {
	return s.signIn != nil && !s.reader.holder.get().isSignedOut() && !s.Nested(ctx)
}

// again signs in with Config.Identity, unless another replica replaces the refused
// session first. Callers share it as they share a prompt. It may ask a person for
// a code, so it takes the prompt's turn too.
func (s *signIns) again(ctx context.Context, refused *Session) error {
	store := &s.reader.store
	_, err := s.queue.Do(ctx, "", func(ctx context.Context) (struct{}, error) {
		return struct{}{}, store.inTurn(ctx, tokenstate.TurnSignIn, func(ctx context.Context) error {
			if snap, err := s.reader.Load(ctx); err != nil || snap.replaces(refused) {
				return err
			}
			return store.inTurn(ctx, tokenstate.TurnPrompt, func(ctx context.Context) error {
				return s.run(ctx, refused)
			})
		})
	})
	return err
}

func (s *signIns) run(ctx context.Context, refused *Session) error {
	snap, err := s.reader.Load(ctx)
	if err != nil || snap.replaces(refused) {
		return err
	}
	if snap.hold.isSignedOut() {
		return ErrUserChanged
	}
	s.remote.log.InfoContext(ctx, "signing in automatically")
	g := SignInGuard{Automatic: true, Replaces: refused, hold: snap.hold, signInID: snap.stored.ID}
	if err := <-guard.Start("it", func() error { return s.signIn(ctx, g) }); err != nil {
		err = errs.Step("the automatic sign-in", errs.NotSent(err))
		return fmt.Errorf("%w: %w", err, errs.ErrSessionExpired)
	}
	return nil
}

// nestedKey marks a context for one client.
type nestedKey struct{ s *signIns }

// Nest marks ctx, until end is called, as that of a prompt, a proof or a sign-in.
// A call within one must not wait for another, which may be waiting for it.
func (s *signIns) Nest(ctx context.Context) (_ context.Context, end func()) {
	ended := new(atomic.Bool)
	return context.WithValue(ctx, nestedKey{s}, ended), func() { ended.Store(true) }
}

// Nested reports whether ctx is marked by Nest.
func (s *signIns) Nested(ctx context.Context) bool {
	ended, marked := ctx.Value(nestedKey{s}).(*atomic.Bool)
	return marked && !ended.Load()
}
