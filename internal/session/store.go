package session

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// writeTimeout bounds a write that goes on after its caller has left.
	writeTimeout = 10 * time.Second
	// retryInterval is the wait between attempts at a pending write.
	retryInterval = 500 * time.Millisecond
	// attemptTimeout is how long most of those attempts may take.
	attemptTimeout = time.Second
)

// change is one atomic update. If it returns an error, nothing is stored.
type change func(tokenstate.State) (tokenstate.State, error)

// store is a tokenstate.Store whose panics are errors, with three kinds of write:
//
//   - update ends with its caller's context.
//   - save goes on after its caller has left, and is tried once.
//   - enqueue and flush repeat a write until it lands.
type store struct {
	backend tokenstate.Store
	log     *slog.Logger
	// version counts this client's writes, to tell whether a snapshot predates one.
	version atomic.Uint32

	mu      sync.Mutex
	pending []*pendingWrite
}

// pendingWrite is a change that has happened at Dynamic, and that the store has yet
// to take. Until it does, every load and update of this client includes it.
type pendingWrite struct {
	apply func(tokenstate.State) tokenstate.State
	life  time.Duration // how long it is worth repeating
	done  chan struct{} // closed once it has landed, or been given up
}

func (s *store) pendingWrites() []*pendingWrite {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.pending)
}

func applyAll(state tokenstate.State, writes []*pendingWrite) tokenstate.State {
	for _, w := range writes {
		state = w.apply(state)
	}
	return state
}

func (s *store) load(ctx context.Context) (tokenstate.State, error) {
	pending := s.pendingWrites() // first, so that a write which lands meanwhile is not missed
	state, err := guard.Call("Config.Store", func() (tokenstate.State, error) { return s.backend.Load(ctx) })
	if err != nil {
		return tokenstate.State{}, fmt.Errorf("stepup: %w", err)
	}
	return applyAll(state, pending), nil
}

// write makes the pending writes and then f, in one update.
func (s *store) write(ctx context.Context, f change) error {
	defer s.version.Add(1)
	pending := s.pendingWrites()
	var mu sync.Mutex
	var returned bool // a store may still call apply after its Update has given up
	apply := func(state *tokenstate.State) error {
		mu.Lock()
		defer mu.Unlock()
		if returned {
			return errors.New("the update was given up")
		}
		next, err := f(applyAll(*state, pending))
		if err == nil {
			*state = next
		}
		return err
	}
	_, err := guard.Call("Config.Store", func() (any, error) { return nil, s.backend.Update(ctx, apply) })
	mu.Lock()
	defer mu.Unlock()
	if returned = true; err == nil {
		s.finish(pending...)
	}
	return err
}

// update is write for a change that need not reach lasting storage.
func (s *store) update(ctx context.Context, f change) error {
	switch err := s.write(ctx, f); {
	case errors.Is(err, tokenstate.ErrNotSaved):
		s.log.WarnContext(ctx, "session not saved", "error", err)
	case err != nil:
		return errs.Step("", err)
	}
	return nil
}

// save is an update that goes on if ctx ends first.
func (s *store) save(ctx context.Context, f change) error {
	return outliveWrite(ctx, func(ctx context.Context) error { return s.update(ctx, f) })
}

// enqueue adds a pending write, which must be safe to repeat. Call flush or retry next.
func (s *store) enqueue(life time.Duration, apply func(tokenstate.State) tokenstate.State) *pendingWrite {
	w := &pendingWrite{apply: apply, life: life, done: make(chan struct{})}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending = append(s.pending, w)
	s.version.Add(1)
	return w
}

// flush makes a first attempt at pending writes, and returns its result. After a
// failure it goes on trying in the background.
func (s *store) flush(ctx context.Context, timeout time.Duration, writes ...*pendingWrite) error {
	err := s.attempt(ctx, timeout)
	if err != nil {
		background(func() { s.retry(ctx, writes...) })
		s.log.WarnContext(ctx, "store write failed, retrying", "error", err)
	}
	return err
}

func (s *store) attempt(ctx context.Context, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), timeout)
	defer cancel()
	return s.write(ctx, func(state tokenstate.State) (tokenstate.State, error) { return state, nil })
}

// retry returns once each of the writes has landed or been given up.
func (s *store) retry(ctx context.Context, writes ...*pendingWrite) {
	began, tick := time.Now(), time.Tick(retryInterval)
	for attempts := 1; len(writes) > 0; attempts++ {
		select {
		case <-writes[0].done:
			writes = writes[1:]
			continue
		case <-tick:
		}
		// An attempt that hangs is soon cut short. In case the store is only slow,
		// every tenth one has the full time.
		timeout := attemptTimeout
		if attempts%10 == 0 {
			timeout = writeTimeout
		}
		if s.attempt(ctx, timeout) == nil {
			s.log.InfoContext(ctx, "store write recovered")
		} else if time.Since(began) > writes[0].life {
			s.finish(writes[0])
			s.log.ErrorContext(ctx, "store write given up")
		}
	}
}

// finish takes writes off the pending list, if they are still on it.
func (s *store) finish(writes ...*pendingWrite) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range writes {
		if i := slices.Index(s.pending, w); i >= 0 {
			s.pending = slices.Delete(s.pending, i, i+1)
			close(w.done)
		}
	}
}

// inTurn runs f while no other client of the store has the turn.
func (s *store) inTurn(ctx context.Context, turn tokenstate.Turn, f func(context.Context) error) error {
	var release func()
	held, err := guard.Call("Config.Store", func() (held context.Context, err error) {
		held, release, err = s.backend.Lock(ctx, turn)
		return held, err
	})
	if err != nil {
		return fmt.Errorf("stepup: %w", err)
	}
	defer release()
	return f(held)
}

// appCode names what the goroutines of this package run, in the error of a panic.
const appCode = "stepup: code that the client called"

// background runs f on a goroutine whose panic, as of the app's logger, ends only itself.
func background(f func()) { guard.Start(appCode, func() error { f(); return nil }) }

// outlive runs f to its end, but waits for it only until ctx ends.
func outlive(ctx context.Context, f func(context.Context) error) error {
	select {
	case err := <-guard.Start(appCode, func() error { return f(context.WithoutCancel(ctx)) }):
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// outliveWrite is outlive with writeTimeout.
func outliveWrite(ctx context.Context, write func(context.Context) error) error {
	return outlive(ctx, func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, writeTimeout)
		defer cancel()
		return write(ctx)
	})
}
