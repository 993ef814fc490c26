package session

import (
	"context"
	"crypto/rand"
	"errors"

	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/tokenstate"
)

// maxTries is how often Dynamic is asked about one JWT, if the store keeps changing.
const maxTries = 5

// admission lets a JWT that the app gave into the store, once Dynamic has accepted it.
type admission struct {
	reader *reader
	remote remote
	checks queue.Queue[struct{}]
}

// takeFunc returns the hold under which a JWT is to be stored, or false if it is too late.
type takeFunc func(now hold) (hold, bool)

// storeOwn makes a JWT that Dynamic has issued or accepted the client's own, stores it,
// and marks the client proven. If the app or the store has moved on, it changes nothing and
// returns errOutdated.
func storeOwn(ctx context.Context, r *reader, take takeFunc, apply change) error {
	// The hold changes before the write, so that a sign-out knows of the JWT, and so that
	// a failed write leaves the client no use of the sign-in that it was to replace.
	written := make(chan struct{})
	before, taken, ok := r.holder.change(func(now hold) (hold, bool) {
		now.written = written
		return take(now)
	})
	if !ok {
		return errOutdated
	}
	return outliveWrite(ctx, func(ctx context.Context) error {
		defer close(written)
		tried := false
		err := r.store.update(ctx, func(state tokenstate.State) (tokenstate.State, error) {
			if tried = true; !r.holder.get().sameAs(taken) {
				return state, errOutdated
			}
			return apply(state)
		})
		// If the write surely did not land, the app's JWT is forgotten. The session of a
		// sign-in is kept, since nobody else has it.
		undo := errors.Is(err, errOutdated) || !tried && taken.state != signedIn
		if err == nil {
			r.holder.note(taken, accepted)
		} else if undo && !taken.sameAs(before) {
			r.holder.change(func(now hold) (hold, bool) { return before, now.sameAs(taken) })
		}
		return err
	})
}

// offer asks Dynamic about a JWT, and if it is accepted stores it in place of seen.
func (a *admission) offer(ctx context.Context, jwt *Session, seen record, apply offerChange, take takeFunc) error {
	if err := a.remote.verify(ctx, jwt); err != nil {
		return err
	}
	newID := rand.Text()
	return storeOwn(ctx, a.reader, take, func(state tokenstate.State) (tokenstate.State, error) {
		return apply(state, seen, jwt, newID)
	})
}

// offerOwn offers the JWT that the client has already, unless the app changes h meanwhile.
func (a *admission) offerOwn(ctx context.Context, h hold, seen record, apply offerChange) error {
	if h.mustReplace() { // SetSession has yet to store this JWT, so its rules apply
		apply = applySetSession
	}
	return a.offer(ctx, h.own, seen, apply, func(now hold) (hold, bool) { return now, now.sameAs(h) })
}

// shared runs one check of s for all the callers that want it.
func (a *admission) shared(ctx context.Context, purpose string, s *Session, check func(context.Context) error) error {
	_, err := a.checks.Do(ctx, purpose+s.Bearer, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, check(ctx)
	})
	return err
}

func repeatIfOutdated(try func() error) error {
	for range maxTries {
		if err := try(); !errors.Is(err, errOutdated) {
			return err
		}
	}
	return ErrUserChanged
}

// admit offers the client's own JWT to a store that holds an unrelated session. If Dynamic
// refuses the JWT, the error is nil and the client stays unproven.
func (a *admission) admit(ctx context.Context, own *Session) error {
	return a.shared(ctx, "admit", own, func(ctx context.Context) error {
		return repeatIfOutdated(func() error {
			snap, err := a.reader.read(ctx)
			if err != nil || snap.usable || snap.Session.JWT() != own.JWT() {
				return err // another caller got here first
			}
			err = a.offerOwn(ctx, snap.hold, *snap.stored, applyConfigured)
			if isRefusal(err) {
				return adoptIfLegacy(ctx, &a.reader.store, a.remote, *snap.stored, own)
			}
			return err
		})
	})
}

// fallBack offers the client's own JWT in place of a stored session that Dynamic has refused.
func (a *admission) fallBack(ctx context.Context, refused record) error {
	h := a.reader.holder.get()
	if h.own == nil || h.owns(refused.session) {
		return nil
	}
	return a.shared(ctx, "fall back", h.own, func(ctx context.Context) error {
		err := a.offerOwn(ctx, h, refused, applyFallBack)
		if isRefusal(err) {
			// Drop the refused JWT, unless the client is unproven: it is then the client's
			// only claim to the stored session.
			a.reader.holder.change(func(now hold) (hold, bool) {
				forget := now.sameAs(h) && now.state == proven
				now.own = nil
				return now, forget
			})
		} else if !errors.Is(err, errOutdated) {
			return err
		}
		return nil
	})
}

// checkSeed asks Dynamic about a JWT that another client has seeded, and records a yes.
func (a *admission) checkSeed(ctx context.Context, seed *Session) error {
	return a.shared(ctx, "seed", seed, func(ctx context.Context) error {
		if err := a.remote.verify(ctx, seed); err != nil {
			return err
		}
		return a.markAccepted(ctx, seed)
	})
}

func (a *admission) markAccepted(ctx context.Context, seed *Session) error {
	return a.reader.store.save(ctx, func(state tokenstate.State) (tokenstate.State, error) {
		return applyAccepted(state, seed), nil
	})
}

// succeeded notes that a route which checks the session has accepted the one in snap.
func (a *admission) succeeded(ctx context.Context, snap Snapshot) {
	if !snap.stored.Accepted() {
		_ = a.markAccepted(ctx, snap.Session) // the next success tries again
	}
	a.reader.holder.note(snap.hold, accepted)
}

// set makes jwt the client's own, unless SignOut has been called since began was read. If
// the store holds an unrelated session, nothing changes until Dynamic has accepted jwt.
func (a *admission) set(ctx context.Context, jwt *Session, began hold) error {
	state, err := a.reader.store.load(ctx)
	if err != nil {
		return err
	} else if a.reader.holder.get().signOuts != began.signOuts {
		return ErrUserChanged
	}
	seen, next := recordOf(state), replacing
	switch {
	case seen.descendsFrom(jwt):
		next = given
	case state.Session == "":
		next = setting
	case sameSignIn(seen.session, jwt):
		next = proven // so calls in flight go on
	}
	take := func(now hold) (hold, bool) { return now.withJWT(jwt, next), now.signOuts == began.signOuts }
	if next == given || next == setting {
		if _, _, ok := a.reader.holder.change(take); !ok {
			return ErrUserChanged
		}
		_, err = a.reader.Load(ctx) // it seeds an empty store
	} else if err = a.offer(ctx, jwt, seen, applySetSession, take); err == nil {
		_, _ = a.reader.Load(ctx) // it tells the listener; after an error the next load does
	}
	return err
}
