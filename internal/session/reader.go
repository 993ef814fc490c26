package session

import (
	"context"
	"crypto/rand"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/tokenstate"
)

// Snapshot is what a client may use of its store, at one moment. Passing it back
// to the Manager ties a call to the sign-in that it began under.
type Snapshot struct {
	// Session is nil if the client is signed out.
	Session *Session
	// Tokens is the held tokens. It is not to be changed.
	Tokens []tokenstate.Token
	// At is the moment, on the server's clock.
	At time.Time

	hold    hold
	stored  *record // whether or not the client may use it
	usable  bool
	version uint32
}

// Usable reports whether Session is the store's. It is false while a client has
// only a JWT that Dynamic has not accepted, which gets no tokens.
func (s *Snapshot) Usable() bool { return s.usable }

// SignInID stays the same until the user signs out or changes. It is empty unless Usable.
func (s *Snapshot) SignInID() string {
	if !s.usable {
		return ""
	}
	return s.stored.ID
}

// User returns the session's user, or an empty string.
func (s *Snapshot) User() string {
	if s.Session == nil {
		return ""
	}
	return s.Session.User
}

// isSameSignIn reports whether a call that began with earlier may go on with s.
func (s *Snapshot) isSameSignIn(earlier Snapshot) bool {
	return s.Session != nil && s.usable == earlier.usable &&
		s.SignInID() == earlier.SignInID() && s.User() == earlier.User()
}

// isCredible reports whether the session is usable, and is not another client's seed,
// which may be a forgery.
func (s *Snapshot) isCredible() bool {
	return s.usable && (s.stored.Accepted() || s.hold.owns(s.Session))
}

// replaces reports whether s has a session to use in place of refused, which may be nil.
func (s *Snapshot) replaces(refused *Session) bool {
	return s.isCredible() && s.Session.JWT() != refused.JWT()
}

// reader turns the stored state into snapshots, by the client's hold.
type reader struct {
	store       store
	holder      holder
	notifier    notifier
	environment string
	clock       *api.Clock
	// parsed is kept until the stored session changes, because parsing a JWT takes longer
	// than all the rest of a call.
	parsed atomic.Pointer[parsedState]
}

type parsedState struct {
	jwt, login string
	stored     record
	err        error
}

// Parse parses a session of this environment, which may be unfinished.
func (r *reader) Parse(jwt string) (*Session, error) { return parse(jwt, r.environment) }

// Load returns what the client holds now, and tells the listener if the session is new
// to it. It makes no request.
func (r *reader) Load(ctx context.Context) (Snapshot, error) {
	snap, err := r.read(ctx)
	if err == nil && r.notifier.isNews(snap.Session) {
		r.notifier.notify(ctx, r.read)
	}
	return snap, err
}

// Reload is Load for a call that began with an earlier snapshot. It fails with
// ErrUserChanged if that sign-in has ended.
func (r *reader) Reload(ctx context.Context, began Snapshot) (Snapshot, error) {
	snap, err := r.Load(ctx)
	if err == nil && !snap.isSameSignIn(began) {
		return Snapshot{}, ErrUserChanged
	}
	return snap, err
}

// read never finds the client between two sessions. While a new one is being stored, the
// old one may be unusable already, which would look like a sign-out.
func (r *reader) read(ctx context.Context) (Snapshot, error) {
	for {
		h := r.holder.get()
		wasWriting := h.isWriting()
		snap, err := r.readAs(ctx, h)
		switch {
		case err != nil || snap.usable:
			return snap, err
		case wasWriting:
			select {
			case <-h.written:
			case <-ctx.Done():
				return Snapshot{}, ctx.Err()
			}
		case r.holder.get().sameAs(h):
			return snap, nil
		}
	}
}

func (r *reader) readAs(ctx context.Context, h hold) (Snapshot, error) {
	snap := Snapshot{hold: h, version: r.store.version.Load()}
	if !snap.hold.readsStore() {
		return snap, nil
	}
	state, err := r.store.load(ctx)
	if err != nil {
		return Snapshot{}, err
	}
	if state.Session == "" && snap.hold.maySeed() {
		if err := r.seed(ctx, snap.hold); err != nil {
			return Snapshot{}, err
		}
		return r.read(ctx)
	}
	// An unproven client has a JWT of its own, which can replace one that cannot be parsed.
	parsed := r.parseState(state)
	if parsed.err != nil && snap.hold.isProven() {
		return Snapshot{}, fmt.Errorf("stepup: the stored session: %w", parsed.err)
	}
	snap.At, snap.stored, snap.usable = r.clock.Now(), &parsed.stored, snap.hold.allows(parsed.stored)
	if snap.usable {
		if h, stored := snap.hold, snap.stored; h != h.withUse(stored) {
			r.holder.change(func(now hold) (hold, bool) { return now.withUse(stored), now.sameAs(h) })
			snap.hold = h.withUse(stored)
		}
		snap.Session, snap.Tokens = snap.stored.session, state.Tokens
	} else if !snap.hold.isProven() && state.Session != "" {
		snap.Session = snap.hold.own
	}
	return snap, nil
}

// seed puts the client's own JWT in an empty store. That waits for the first read,
// because making a client does no I/O.
func (r *reader) seed(ctx context.Context, h hold) error {
	newID := rand.Text()
	err := r.store.update(ctx, func(state tokenstate.State) (tokenstate.State, error) {
		if now := r.holder.get(); !now.sameAs(h) || !now.maySeed() {
			return state, nil
		}
		return applySeed(state, h.own, newID), nil
	})
	if err == nil {
		r.holder.note(h, seedTried)
	}
	return err
}

func (r *reader) parseState(state tokenstate.State) *parsedState {
	p := r.parsed.Load()
	if p == nil || p.jwt != state.Session || p.login != state.Login {
		p = &parsedState{jwt: state.Session, login: state.Login}
		var stored *Session
		if state.Session != "" {
			stored, p.err = r.Parse(state.Session)
		}
		p.stored = newRecord(stored, state.Login)
		r.parsed.Store(p)
	}
	return p
}
