package session

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/stepup-go/stepup/internal/lineage"
	"github.com/stepup-go/stepup/tokenstate"
)

// lookTimeout is how long a sign-out waits to read the store, if it has seen a
// session there before. What a slower store shows may be a later sign-in.
const lookTimeout = time.Second

// SignOut is one sign-out. It collects the sessions to revoke, some of which may
// come to light only when an unreachable store returns.
type SignOut struct {
	reader    *reader
	admission *admission
	remote    remote

	mu       sync.Mutex
	sessions []*Session
	revoked  int // how many of them have been tried
}

// clear ends the sign-in in the store, and for this client even if that fails.
func (o *SignOut) clear(ctx context.Context) error {
	r := o.reader
	began := r.changeAccess(func(a access) access {
		a.signOuts, a.signedOut = a.signOuts+1, true
		return a
	})
	ending, lookErr := o.current(ctx, began)
	r.changeAccess(func(a access) access {
		if a.signedOut { // and not signed in again already
			a.given, a.blind = nil, lookErr != nil
		}
		return a
	})
	o.add(ending.session)
	if !ending.descendsFrom(began.given) {
		o.add(began.given)
	}

	newID, cleared := rand.Text(), make(chan struct{}, 1)
	done, err := r.store.persist(ctx, lifeOf(ending.session), func(state tokenstate.State) tokenstate.State {
		next := applySignOut(state, ending, newID)
		if next.Session == "" {
			o.add(recordOf(state).session)
			select {
			case cleared <- struct{}{}:
			default:
			}
		}
		return next
	})
	r.lastUsable.Store(nil)
	r.notify(ctx)
	if err != nil {
		go o.revokeLater(context.WithoutCancel(ctx), done)
		return fmt.Errorf("stepup: clearing the store: %w", err)
	}
	if len(cleared) == 0 {
		return lookErr // the store may hold a sign-in that this client never saw
	}
	return nil
}

// current returns the sign-in that is to end. If the store cannot be read, that is
// the last one that this client saw there, or else the JWT that it was given.
func (o *SignOut) current(ctx context.Context, began *access) (record, error) {
	r := o.reader
	var known record
	if began.given != nil {
		known = record{session: began.given, Lineage: lineage.Seed("", began.given.JWT())}
	}
	looking := ctx
	if v := r.lastUsable.Load(); v != nil {
		known = newRecord(v.stored, v.login)
		var cancel context.CancelFunc
		looking, cancel = context.WithTimeout(ctx, lookTimeout)
		defer cancel()
	}
	held, err := o.look(looking)
	if err == nil && !held.Stored() && sameUser(held.view.stored, held.Session) {
		// The store is this client's to sign out only if Dynamic accepts its JWT.
		if err = o.admission.admit(ctx, held.Session); err == nil {
			held, err = o.look(ctx)
		}
	}
	switch {
	case err != nil || !r.access.Load().signedOut:
		return known, err
	case !held.Stored():
		return record{}, nil
	}
	return held.record(), nil
}

// look reads the store without seeding it, even for a client that is blind.
func (o *SignOut) look(ctx context.Context) (Snapshot, error) {
	a := o.reader.access.Load()
	state, err := o.reader.store.load(ctx)
	if err != nil {
		return Snapshot{}, err
	}
	return o.reader.snapshot(a, state)
}

func (o *SignOut) add(s *Session) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if s != nil && !slices.ContainsFunc(o.sessions, func(known *Session) bool { return known.Bearer == s.Bearer }) {
		o.sessions = append(o.sessions, s)
	}
}

// Revoke ends the sessions at Dynamic. It goes on if ctx ends first.
func (o *SignOut) Revoke(ctx context.Context) error {
	o.mu.Lock()
	sessions := o.sessions[o.revoked:]
	o.revoked = len(o.sessions)
	o.mu.Unlock()
	if len(sessions) == 0 {
		return nil
	}
	return outlive(ctx, func(ctx context.Context) (err error) {
		for _, s := range sessions {
			err = errors.Join(err, o.remote.revoke(ctx, s))
		}
		o.remote.log.InfoContext(ctx, "signed out", "user", sessions[0].User, "revoked", err == nil)
		return err
	})
}

func (o *SignOut) revokeLater(ctx context.Context, written <-chan struct{}) {
	<-written
	_ = o.Revoke(ctx) // its log line says whether it worked
}
