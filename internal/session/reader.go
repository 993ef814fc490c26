package session

import (
	"context"
	"crypto/rand"
	"fmt"
	"strings"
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

	view    *view
	version uint32
}

// Usable reports whether Session is the store's. It is false while a client has
// only a JWT that Dynamic has not accepted, which gets no tokens.
func (s *Snapshot) Usable() bool { return s.view != nil && s.view.allowed }

// SignInID names the user's time in the store. It is empty unless Usable.
func (s *Snapshot) SignInID() string {
	if !s.Usable() {
		return ""
	}
	return s.view.id
}

// User returns the session's user, or an empty string.
func (s *Snapshot) User() string {
	if s.Session == nil {
		return ""
	}
	return s.Session.User
}

// record returns the stored session with its lineage, whoever may use it.
func (s *Snapshot) record() record { return newRecord(s.view.stored, s.view.login) }

// view is one stored session judged by one access. It is kept until either
// changes, so that most loads parse and hash nothing.
type view struct {
	access    *access
	stored    *Session
	login, id string
	allowed   bool
	accepted  bool // Dynamic is known to have accepted the stored session
}

// reader turns the stored state into snapshots, by the client's access.
type reader struct {
	store       store
	environment string
	clock       *api.Clock
	notifier    *notifier // nil if nobody listens
	// ownsStore says that no other client has the store, so a JWT of the client's own
	// need not be kept once it is proven.
	ownsStore bool

	access     atomic.Pointer[access]
	view       atomic.Pointer[view]
	lastUsable atomic.Pointer[view]    // the last view that was allowed
	lastParsed atomic.Pointer[Session] // it shares its memory with the stored JWT
}

// parse parses a session of this environment.
func (r *reader) parse(jwt string) (*Session, error) {
	if s := r.lastParsed.Load(); s != nil && s.JWT() == jwt {
		return s, nil
	}
	s, err := parse(jwt, r.environment)
	if err != nil {
		return nil, err
	}
	r.lastParsed.Store(s)
	return s, nil
}

// changeAccess replaces the access with what f makes of it, and returns the result.
func (r *reader) changeAccess(f func(access) access) *access {
	for {
		old := r.access.Load()
		next := f(*old)
		if next == *old {
			return old
		}
		if r.access.CompareAndSwap(old, &next) {
			return &next
		}
	}
}

// changeIfCurrent is changeAccess, if the client's access still continues then.
func (r *reader) changeIfCurrent(then *access, f func(access) access) {
	r.changeAccess(func(a access) access {
		if !a.continues(then) {
			return a
		}
		return f(a)
	})
}

// markProven notes that Dynamic has accepted a session which the client held under then.
func (r *reader) markProven(then *access) {
	r.changeIfCurrent(then, func(a access) access {
		if r.ownsStore {
			a.given = nil
		}
		return a.withProof()
	})
}

// load reads the store, and tells the listener if the session is news.
func (r *reader) load(ctx context.Context) (Snapshot, error) {
	snap, err := r.read(ctx)
	if err == nil && r.notifier.isNews(snap.Session) {
		r.notify(ctx)
	}
	return snap, err
}

// reload is load for a call that must end under the sign-in that it began under.
func (r *reader) reload(ctx context.Context, began Snapshot) (Snapshot, error) {
	snap, err := r.load(ctx)
	if err == nil && !snap.continues(&began) {
		return Snapshot{}, ErrUserChanged
	}
	return snap, err
}

func (s *Snapshot) continues(began *Snapshot) bool {
	return s.Session != nil && s.Usable() == began.Usable() && s.SignInID() == began.SignInID() && s.User() == began.User()
}

func (r *reader) notify(ctx context.Context) {
	r.notifier.notify(func() (*Session, error) {
		snap, err := r.read(ctx)
		return snap.Session, err
	})
}

func (r *reader) read(ctx context.Context) (Snapshot, error) {
	for {
		a, version := r.access.Load(), r.store.version.Load()
		if a.storeClosed {
			return Snapshot{view: &view{access: a}}, nil
		}
		state, err := r.store.load(ctx)
		if err != nil {
			return Snapshot{}, err
		}
		snap, err := r.snapshot(a, state)
		snap.version = version
		switch {
		case err != nil:
			return Snapshot{}, err
		case a.displacing && snap.Usable():
			r.changeIfCurrent(a, func(a access) access { a.displacing = false; return a })
		case a.given != nil && !a.offered && (state.Session == "" || snap.Usable()):
			if err := r.offer(ctx, a, state.Session == ""); err != nil {
				return Snapshot{}, err
			}
		default:
			return snap, nil
		}
	}
}

// offer notes that the given JWT has met the store, which it seeds if that is
// empty. It happens on first use, since making a client does no I/O.
func (r *reader) offer(ctx context.Context, then *access, empty bool) error {
	if empty {
		newID := rand.Text()
		err := r.store.update(ctx, func(state tokenstate.State) (tokenstate.State, error) {
			if a := r.access.Load(); !a.continues(then) || a.offered {
				return state, nil
			}
			return applySeed(state, then.given, newID), nil
		})
		if err != nil {
			return err
		}
	}
	r.changeIfCurrent(then, access.withOffer)
	return nil
}

func (r *reader) snapshot(a *access, state tokenstate.State) (Snapshot, error) {
	v := r.view.Load()
	if v == nil || v.access != a || v.login != state.Login || v.stored.JWT() != state.Session {
		var err error
		if v, err = r.newView(a, state); err != nil {
			return Snapshot{}, err
		}
	}
	snap := Snapshot{At: r.clock.Now(), view: v}
	switch {
	case v.allowed:
		snap.Session, snap.Tokens = v.stored, state.Tokens
	case a.unproven && state.Session != "":
		snap.Session = a.given
	}
	return snap, nil
}

func (r *reader) newView(a *access, state tokenstate.State) (*view, error) {
	var stored *Session
	if state.Session != "" {
		var err error
		// A client that has a JWT of its own can replace what it cannot read.
		if stored, err = r.parse(state.Session); err != nil && !a.unproven {
			return nil, fmt.Errorf("stepup: the stored session: %w", err)
		}
	}
	rec := newRecord(stored, state.Login)
	// The id outlasts this Login in the caches of the layers above, so it is kept apart.
	var id string
	if last := r.view.Load(); last != nil && last.id == rec.ID {
		id = last.id
	} else {
		id = strings.Clone(rec.ID)
	}
	v := &view{access: a, stored: stored, login: state.Login, id: id, allowed: a.allows(rec), accepted: rec.Accepted()}
	if r.view.Store(v); v.allowed {
		r.lastUsable.Store(v)
	}
	return v, nil
}

// unlessSignedOut changes the access for a new session, unless SignOut has been
// called since the count of sign-outs was read.
func (r *reader) unlessSignedOut(signOuts uint32, f func(access) access) error {
	a := r.changeAccess(func(a access) access {
		if a.signOuts != signOuts {
			return a
		}
		return f(a)
	})
	if a.signOuts != signOuts {
		return ErrUserChanged
	}
	return nil
}
