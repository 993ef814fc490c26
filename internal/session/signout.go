package session

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stepup-go/stepup/internal/lineage"
	"github.com/stepup-go/stepup/tokenstate"
)

// readTimeout is how long a sign-out waits to read the store, if it already knows
// of a sign-in to end. A slower read might return a sign-in that was made after SignOut,
// which must not be ended.
const readTimeout = time.Second

// signOut is one sign-out. It ends the sign-ins that the client knows of, and the
// one that the store holds now. It collects their sessions to revoke, some of which
// may come to light only when an unreachable store returns.
type signOut struct {
	reader  *reader
	remote  remote
	before  hold // the client's, until the sign-out began
	newID   string
	writes  []*pendingWrite
	emptied atomic.Bool // the store has been seen without a session

	mu       sync.Mutex
	sessions []*Session
	revoked  int // how many of them have been tried
}

// beginSignOut signs the client out at once, with no I/O.
func beginSignOut(r *reader, remote remote) *signOut {
	o := &signOut{reader: r, remote: remote, newID: rand.Text()}
	o.before, _, _ = r.holder.change(func(h hold) (hold, bool) { return h.withSignOut(), true })
	lastUsed := *cmp.Or(o.before.lastUsed, &record{})
	o.end(lastUsed)
	if own := o.before.own; own != nil && !lastUsed.descendsFrom(own) {
		o.end(record{session: own, Lineage: lineage.Seed("", own.JWT())})
	}
	return o
}

// end adds a sign-in to those that are to leave the store and be revoked.
func (o *signOut) end(signIn record) {
	o.collect(signIn.session)
	apply := func(state tokenstate.State) tokenstate.State {
		next := applySignOut(state, signIn, o.newID)
		if next.Session == "" {
			o.collect(recordOf(state).session)
			o.emptied.Store(true)
		}
		return next
	}
	o.writes = append(o.writes, o.reader.store.enqueue(signIn.session.life(), apply))
}

// collect adds a session to those that are to be revoked.
func (o *signOut) collect(s *Session) {
	o.mu.Lock()
	defer o.mu.Unlock()
	isKnown := func(known *Session) bool { return known.Bearer == s.Bearer }
	if s != nil && !slices.ContainsFunc(o.sessions, isKnown) {
		o.sessions = append(o.sessions, s)
	}
}

// finish clears the store and revokes the sessions. It goes on if ctx ends first.
func (o *signOut) finish(ctx context.Context, endPrompts func()) error {
	o.reader.notifier.notify(ctx, o.reader.read)
	return outlive(ctx, func(ctx context.Context) error {
		state, readErr := o.read(ctx)
		// Prompts end after the read. A replica that waits for their turn may sign in at
		// once, and the read must not take that sign-in for the current one.
		if endPrompts(); readErr == nil {
			readErr = o.endStored(ctx, recordOf(state))
		}
		if readErr == nil {
			o.reader.holder.note(o.before.withSignOut(), storeRead)
		}
		err := o.reader.store.flush(ctx, writeTimeout, o.writes...)
		if err != nil {
			background(func() {
				<-o.writes[len(o.writes)-1].done
				_ = o.revoke(ctx) // its log line says whether it worked
			})
		} else if !o.emptied.Load() {
			err = readErr // the store may hold a sign-in that this client never saw
		}
		if err != nil {
			err = fmt.Errorf("stepup: clearing the store: %w", err)
		}
		return errors.Join(err, o.revoke(ctx))
	})
}

func (o *signOut) read(ctx context.Context) (tokenstate.State, error) {
	timeout := writeTimeout
	if o.before.lastUsed != nil || o.before.own != nil {
		timeout = readTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return o.reader.store.load(ctx)
}

// endStored ends the sign-in that the store holds, if the client has a right to it.
func (o *signOut) endStored(ctx context.Context, stored record) error {
	if !o.reader.holder.get().isSignedOut() {
		return nil // the client has signed in again already
	}
	h := o.before
	if !h.isProven() && !h.allows(stored) && sameUser(stored.session, h.own) {
		// The store is this client's to sign out only if Dynamic accepts its JWT.
		if err := o.remote.verify(ctx, h.own); err == nil {
			h = h.after(accepted)
		} else if !isRefusal(err) {
			return err
		}
	}
	if h.allows(stored) {
		o.end(stored)
	}
	return nil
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
