package tokenstate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/stepup-go/stepup/internal/queue"
)

// Store keeps the State of one user in one environment. Every method must be
// safe for concurrent use, must return when its context ends, and must fail if
// that has ended already.
type Store interface {
	// Load returns the state, which is the zero State if nothing is stored.
	// It may come from a cache, but never from one that is older than this
	// store's last Update or Lock. A cache should show another process's
	// sign-out within a few seconds.
	Load(ctx context.Context) (State, error)

	// Update applies change to the state atomically. If change returns an
	// error, nothing is stored and Update returns that error. A store may call
	// change again, on a newer state, until its write goes through.
	Update(ctx context.Context, change func(*State) error) error

	// Lock waits until nobody else has the turn, and holds it until release is
	// called, even if ctx ends first. The context that it returns is derived
	// from ctx, and also ends if the turn is lost.
	Lock(ctx context.Context, t Turn) (held context.Context, release func(), err error)
}

// Turn names a lock, for something that only one caller may do at a time.
type Turn string

// Each turn is a lock of its own. A client may hold several, and takes them in
// the order of this list, so they cannot deadlock.
const (
	TurnSignIn  Turn = "signin"
	TurnPrompt  Turn = "prompt"
	TurnRefresh Turn = "refresh"
)

var (
	// ErrUnavailable is wrapped by the errors of a store that cannot be reached.
	ErrUnavailable = errors.New("the token store is unavailable")

	// ErrNotSaved is wrapped by the error of an Update whose change holds in
	// this process but did not reach lasting storage. The client logs it and goes
	// on, except that it begins no refresh, which would end the stored session.
	// After a refresh or a sign-out it repeats the Update until that returns nil.
	// A store whose lasting storage holds tokens must not return it, since a token
	// that was taken would come back.
	ErrNotSaved = errors.New("the change is held in memory only")
)

// Memory is a Store that lasts as long as the process. Its zero value is ready
// to use. Loads take no lock.
type Memory struct {
	writing sync.Mutex
	state   atomic.Pointer[State]
	turns   queue.Turns
}

// Load implements Store.
func (m *Memory) Load(ctx context.Context) (State, error) {
	if err := ctx.Err(); err != nil {
		return State{}, err
	}
	state := m.snapshot()
	state.Tokens = slices.Clip(state.Tokens) // only an Update may append in place
	return state, nil
}

// Update implements Store.
func (m *Memory) Update(ctx context.Context, change func(*State) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	m.writing.Lock()
	defer m.writing.Unlock()
	state := m.snapshot()
	if err := change(&state); err != nil {
		return err
	}
	m.state.Store(&state)
	return nil
}

// Lock implements Store.
func (m *Memory) Lock(ctx context.Context, t Turn) (context.Context, func(), error) {
	release, err := m.turns.Take(ctx, string(t))
	return ctx, release, err
}

// Format prints nothing that is held, so it is safe while the store is in use.
func (*Memory) Format(f fmt.State, _ rune) { fmt.Fprint(f, "tokenstate.Memory") }

func (m *Memory) snapshot() State {
	if state := m.state.Load(); state != nil {
		return *state
	}
	return State{}
}
