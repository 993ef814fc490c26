package session

import (
	"context"
	"crypto/rand"
	"errors"

	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/tokenstate"
)

// admission lets a JWT that the app gave into the store, once Dynamic has accepted it.
type admission struct {
	reader *reader
	remote remote
	// hasIdentity says that the client can sign in by itself, and so may use its
	// store even if its JWT is refused.
	hasIdentity bool

	checks queue.Queue[struct{}]
}

// shared runs one check of s for all the callers that want it.
func (d *admission) shared(ctx context.Context, purpose string, s *Session, check func(context.Context) error) error {
	_, err := d.checks.Do(ctx, purpose+s.Bearer, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, check(ctx)
	})
	return err
}

const maxTries = 5

// repeatIfOutdated repeats try, which reads the store, has Dynamic accept a JWT and
// stores it, until nothing comes between the read and the write.
func repeatIfOutdated(try func() error) error {
	for range maxTries {
		if err := try(); !errors.Is(err, errOutdated) {
			return err
		}
	}
	return ErrUserChanged
}

// admit is for a client whose store holds a session that does not descend from its
// JWT. If Dynamic refuses the JWT, nothing changes and the error is nil.
func (d *admission) admit(ctx context.Context, given *Session) error {
	return d.shared(ctx, "admit", given, func(ctx context.Context) error {
		return repeatIfOutdated(func() error { return d.tryAdmit(ctx, given) })
	})
}

func (d *admission) tryAdmit(ctx context.Context, given *Session) error {
	snap, err := d.reader.read(ctx)
	if err != nil || snap.Usable() || snap.Session.JWT() != given.JWT() {
		return err // another caller got here first
	}
	then, seen := snap.view.access, snap.record()
	switch err := d.remote.verify(ctx, given); {
	case err == nil:
		return d.storeGiven(ctx, then, seen, applyConfigured)
	case !isRefusal(err):
		return err
	}
	if seen.legacy && sameUser(seen.session, given) {
		if adopted, err := d.adopt(ctx, given); adopted || err != nil {
			return err
		}
	}
	if d.hasIdentity {
		d.reader.changeIfCurrent(then, func(a access) access { a.given = nil; return a.withProof() })
	}
	return nil
}

// adopt opens a legacy state to a JWT that Dynamic signed, though it no longer accepts it.
func (d *admission) adopt(ctx context.Context, given *Session) (adopted bool, err error) {
	if signed, err := d.remote.signed(ctx, given); !signed {
		return false, err
	}
	d.remote.log.InfoContext(ctx, "stored session upgraded", "user", given.User)
	return true, d.reader.store.update(ctx, func(state tokenstate.State) (tokenstate.State, error) {
		return applyAdoption(state, given), nil
	})
}

// storeGiven offers the JWT of then, which Dynamic accepted while the store held seen.
func (d *admission) storeGiven(ctx context.Context, then *access, seen record, apply givenChange) error {
	if then.displacing { // this finishes what SetSession could not
		apply = applySetSession
	}
	newID := rand.Text()
	err := d.reader.store.update(ctx, func(state tokenstate.State) (tokenstate.State, error) {
		if !d.reader.access.Load().continues(then) {
			return state, errOutdated
		}
		return apply(state, seen, then.given, newID)
	})
	if err == nil {
		d.reader.markProven(then)
	}
	return err
}

// fallBack replaces a stored session that Dynamic has refused with the client's
// own JWT, if that is another one and is good.
func (d *admission) fallBack(ctx context.Context, dead record) error {
	then := d.reader.access.Load()
	given := then.given
	if given == nil || given.Bearer == dead.session.Bearer {
		return nil
	}
	return d.shared(ctx, "fall back", given, func(ctx context.Context) error {
		switch err := d.remote.verify(ctx, given); {
		case isRefusal(err):
			d.reader.changeIfCurrent(then, func(a access) access {
				if !a.unproven { // an unproven client still needs it, to show descent
					a.given = nil
				}
				return a
			})
			return nil
		case err != nil:
			return err
		}
		if err := d.storeGiven(ctx, then, dead, applyFallBack); !errors.Is(err, errOutdated) {
			return err
		}
		return nil // something else has replaced it
	})
}

// checkSeed asks Dynamic about a JWT that another client has seeded, and records a yes.
func (d *admission) checkSeed(ctx context.Context, seed *Session) error {
	return d.shared(ctx, "seed", seed, func(ctx context.Context) error {
		if err := d.remote.verify(ctx, seed); err != nil {
			return err
		}
		return d.markAccepted(ctx, seed)
	})
}

func (d *admission) markAccepted(ctx context.Context, seed *Session) error {
	return d.reader.store.save(ctx, func(state tokenstate.State) (tokenstate.State, error) {
		return applyAccepted(state, seed), nil
	})
}

// succeeded notes that a route which checks the session has accepted the one in snap.
func (d *admission) succeeded(ctx context.Context, snap Snapshot) {
	if !snap.view.accepted {
		_ = d.markAccepted(ctx, snap.Session) // the next success tries again
	}
	d.reader.markProven(snap.view.access)
}

// set makes given the client's JWT. If the store holds an unrelated session,
// Dynamic must accept given first; until then nothing changes.
func (d *admission) set(ctx context.Context, given *Session) error {
	signOuts := d.reader.access.Load().signOuts
	return repeatIfOutdated(func() error { return d.trySet(ctx, given, signOuts) })
}

func (d *admission) trySet(ctx context.Context, given *Session, signOuts uint32) error {
	r := d.reader
	state, err := r.store.load(ctx)
	if err != nil {
		return err
	}
	seen := recordOf(state)
	switch {
	case seen.descendsFrom(given):
		err = r.unlessSignedOut(signOuts, func(a access) access { return a.withGiven(given) })
	case state.Session == "": // the load below seeds it
		err = r.unlessSignedOut(signOuts, func(a access) access { return a.withDisplacing(given) })
	default:
		return d.replace(ctx, seen, given, signOuts)
	}
	if err == nil {
		_, err = r.load(ctx)
	}
	return err
}

// replace stores the JWT of SetSession in place of seen, if Dynamic accepts it.
func (d *admission) replace(ctx context.Context, seen record, given *Session, signOuts uint32) error {
	if err := d.remote.verify(ctx, given); err != nil {
		return err
	}
	r, newID := d.reader, rand.Text()
	write := func(state tokenstate.State) (tokenstate.State, error) {
		next, err := applySetSession(state, seen, given, newID)
		if err != nil {
			return state, err
		}
		// The access changes before the write lands, so that a sign-out knows of given,
		// and so that a failed write leaves the client no use of another sign-in.
		return next, r.unlessSignedOut(signOuts, func(a access) access {
			if sameSignIn(seen.session, given) {
				return a.withGiven(given).withProof() // calls in flight go on
			}
			return a.withDisplacing(given).withOffer()
		})
	}
	err := r.store.outliving(ctx, func(ctx context.Context) error {
		err := r.store.update(ctx, write)
		if err == nil {
			r.changeIfCurrent(&access{given: given, displacing: true, signOuts: signOuts}, access.withProof)
		}
		return err
	})
	if err == nil {
		_, _ = r.load(ctx) // it tells the listener; after an error the next load does
	}
	return err
}
