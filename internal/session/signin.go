package session

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/tokenstate"
)

// SignInGuard is what a sign-in must still find true when its reply comes.
type SignInGuard struct {
	// Automatic says that the Manager began the sign-in, and holds the prompt's
	// turn for it. Such a sign-in yields to any other that arrives first.
	Automatic bool
	// Replaces is the session that Dynamic refused, if any.
	Replaces *Session

	access   *access // the client's, when the sign-in began
	signInID string  // what the store held then
}

func (g SignInGuard) overtaken(now *access, next *Session, stored record) bool {
	if !g.Automatic {
		return false
	}
	newlyGiven := now.given != nil && !now.holds(g.access.given) && !now.holds(next)
	return newlyGiven || stored.session != nil && stored.Accepted() && stored.ID != g.signInID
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

// waiting returns the unfinished sign-in, unless a sign-out has overtaken it.
func (s *signIns) waiting() *Unfinished {
	if u := s.unfinished.Load(); u != nil && u.Guard.access.signOuts == s.reader.access.Load().signOuts {
		return u
	}
	return nil
}

func (s *signIns) complete(ctx context.Context, next *Session, g SignInGuard) error {
	newID := rand.Text()
	own := sync.OnceValue(func() error {
		return s.reader.unlessSignedOut(g.access.signOuts, func(a access) access { return a.withSignIn(next) })
	})
	err := s.reader.store.save(ctx, func(state tokenstate.State) (tokenstate.State, error) {
		now := s.reader.access.Load()
		if now.signOuts != g.access.signOuts || g.overtaken(now, next, recordOf(state)) {
			return state, ErrUserChanged
		}
		return applySignIn(state, next, newID), own()
	})
	switch {
	case err == nil:
		s.unfinished.Store(nil)
		s.reader.markProven(new(g.access.withSignIn(next)))
		_, _ = s.reader.load(ctx) // it tells the listener; after an error the next load does
		s.remote.log.InfoContext(ctx, "signed in", "user", next.User)
	case errors.Is(err, ErrUserChanged) || own() != nil:
		s.remote.discard(ctx, next)
	}
	// After a failed write the JWT is still the client's own. It is offered to the
	// store later, as Config.Session would be, or a sign-out revokes it.
	return err
}

// possible is false within a prompt or a sign-in, which would wait for itself.
func (s *signIns) possible(ctx context.Context) bool {
	return s.signIn != nil && !s.reader.access.Load().signedOut && !s.nested(ctx)
}

// again signs in with Config.Identity, unless another replica replaces the dead
// session first. Callers share it as they share a prompt. It may ask a person for
// a code, so it takes the prompt's turn too.
func (s *signIns) again(ctx context.Context, dead *Session) error {
	store := &s.reader.store
	_, err := s.queue.Do(ctx, "", func(ctx context.Context) (struct{}, error) {
		return struct{}{}, store.inTurn(ctx, tokenstate.TurnSignIn, func(ctx context.Context) error {
			if snap, err := s.reader.load(ctx); err != nil || replaces(snap, dead) {
				return err
			}
			return store.inTurn(ctx, tokenstate.TurnPrompt, func(ctx context.Context) error { return s.run(ctx, dead) })
		})
	})
	return err
}

// replaces reports whether a good session has come. A seed may be anyone's forgery.
func replaces(snap Snapshot, dead *Session) bool {
	if !snap.Usable() || snap.Session.JWT() == dead.JWT() {
		return false
	}
	return snap.view.accepted || snap.view.access.holds(snap.Session)
}

func (s *signIns) run(ctx context.Context, dead *Session) error {
	snap, err := s.reader.load(ctx)
	if err != nil || replaces(snap, dead) {
		return err
	}
	if snap.view.access.signedOut {
		return ErrUserChanged
	}
	s.remote.log.InfoContext(ctx, "signing in automatically")
	g := SignInGuard{Automatic: true, Replaces: dead, access: snap.view.access, signInID: snap.view.id}
	if err := <-guard.Start("it", func() error { return s.signIn(ctx, g) }); err != nil {
		return fmt.Errorf("%w: %w", errs.Step("the automatic sign-in", errs.NotSent(err)), errs.ErrSessionExpired)
	}
	return nil
}

// nestedKey marks a context for one client.
type nestedKey struct{ s *signIns }

func (s *signIns) nest(ctx context.Context) (_ context.Context, end func()) {
	ended := new(atomic.Bool)
	return context.WithValue(ctx, nestedKey{s}, ended), func() { ended.Store(true) }
}

func (s *signIns) nested(ctx context.Context) bool {
	ended, marked := ctx.Value(nestedKey{s}).(*atomic.Bool)
	return marked && !ended.Load()
}
