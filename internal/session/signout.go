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

// readTimeout is how long a sign-out waits to read the store, if it already knows
// of a sign-in to end. What a slower store shows may be a later sign-in.
const readTimeout = time.Second

// signOut is one sign-out. It ends the sign-ins that the client knows of, and the
// one that the store holds now. It collects their sessions to revoke, some of which
// may come to light only when an unreachable store returns.
type signOut struct {
	reader *reader
	remote remote
	before access // the client's, until the sign-out began
	newID  string
	writes []*pendingWrite

	mu       sync.Mutex
	sessions []*Session
	revoked  int  // how many of them have been tried
	emptied  bool // the store has been seen without a session
}

// beginSignOut signs the client out at once, with no I/O.
func beginSignOut(r *reader, remote remote) *signOut {
	o := &signOut{reader: r, remote: remote, newID: rand.Text()}
	r.changeAccess(func(a access) access {
		o.before = a
		return a.withSignOut()
	})
	var seen record
	if v := r.lastUsable.Swap(nil); v != nil {
		seen = newRecord(v.stored, v.login)
	}
	o.end(seen)
	if given := o.before.given; given != nil && !seen.descendsFrom(given) {
		o.end(record{session: given, Lineage: lineage.Seed("", given.JWT())})
	}
	return o
}

// end adds a sign-in to those that are to leave the store and be revoked.
func (o *signOut) end(signIn record) {
	o.collect(signIn.session, false)
	o.writes = append(o.writes, o.reader.store.enqueue(signIn.session.life(), func(state tokenstate.State) tokenstate.State {
		next := applySignOut(state, signIn, o.newID)
		if next.Session == "" {
			o.collect(recordOf(state).session, true)
		}
		return next
	}))
}

func (o *signOut) collect(s *Session, emptied bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.emptied = o.emptied || emptied
	if s != nil && !slices.ContainsFunc(o.sessions, func(known *Session) bool { return known.Bearer == s.Bearer }) {
		o.sessions = append(o.sessions, s)
	}
}

// finish clears the store and revokes the sessions. It goes on if ctx ends first.
func (o *signOut) finish(ctx context.Context, endPrompts func()) error {
	o.reader.notify(ctx)
	return outlive(ctx, func(ctx context.Context) error {
		state, readErr := o.read(ctx)
		// Only now, since a replica that gets the prompt's turn may sign in at once.
		if endPrompts(); readErr == nil {
			readErr = o.endStored(ctx, recordOf(state))
		}
		if readErr == nil {
			o.reader.changeAccess(func(a access) access {
				a.storeClosed = a.storeClosed && a.signOuts != o.before.signOuts+1
				return a
			})
		}
		err := o.reader.store.flush(ctx, writeTimeout, o.writes...)
		if err != nil {
			go o.revokeOnceWritten(ctx)
		} else if !o.wasEmptied() {
			err = readErr // the store may hold a sign-in that this client never saw
		}
		if err != nil {
			err = fmt.Errorf("stepup: clearing the store: %w", err)
		}
		return errors.Join(err, o.revoke(ctx))
	})
}

func (o *signOut) wasEmptied() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.emptied
}

func (o *signOut) read(ctx context.Context) (tokenstate.State, error) {
	timeout := writeTimeout
	if len(o.known()) > 0 {
		timeout = readTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return o.reader.store.load(ctx)
}

// endStored ends what the store holds, if that is a sign-in which the client has not
// seen, and may use.
func (o *signOut) endStored(ctx context.Context, stored record) error {
	if !o.reader.access.Load().signedOut {
		return nil // the client has signed in again already
	}
	a := o.before
	if a.unproven && !a.allows(stored) && sameUser(stored.session, a.given) {
		// The store is this client's to sign out only if Dynamic accepts its JWT.
		if err := o.remote.verify(ctx, a.given); err == nil {
			a = a.withProof()
		} else if !isRefusal(err) {
			return err
		}
	}
	if a.allows(stored) {
		o.end(stored)
	}
	return nil
}

func (o *signOut) known() []*Session {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.sessions
}

// revoke ends at Dynamic the sessions that have not been tried yet.
func (o *signOut) revoke(ctx context.Context) (err error) {
	o.mu.Lock()
	sessions := o.sessions[o.revoked:]
	o.revoked = len(o.sessions)
	o.mu.Unlock()
	for _, s := range sessions {
		err = errors.Join(err, o.remote.revoke(ctx, s))
	}
	if len(sessions) > 0 {
		o.remote.log.InfoContext(ctx, "signed out", "user", sessions[0].User, "revoked", err == nil)
	}
	return err
}

func (o *signOut) revokeOnceWritten(ctx context.Context) {
	for _, w := range o.writes {
		<-w.done
	}
	_ = o.revoke(ctx) // its log line says whether it worked
}
