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
	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// writeTimeout bounds a write that goes on after its caller has left.
	writeTimeout = 10 * time.Second
	// retryInterval is the wait between attempts at a pending write, and
	// attemptTimeout is how long most of them may take.
	retryInterval  = 500 * time.Millisecond
	attemptTimeout = time.Second
)

// change is one atomic update. If it returns an error, nothing is stored.
type change func(tokenstate.State) (tokenstate.State, error)

// store is a tokenstate.Store with three kinds of write:
//
//   - update ends with its caller's context.
//   - save goes on after its caller has left, and is tried once.
//   - enqueue and flush repeat a write until it lands.
type store struct {
	backend tokenstate.Store
	log     *slog.Logger
	// version counts this client's writes, to tell whether a snapshot predates one.
	version atomic.Uint32

	mu      sync.Mutex                      // for changing pending
	pending atomic.Pointer[[]*pendingWrite] // nil if there are none
}

// pendingWrite is a change that has happened at Dynamic, and that the store has yet
// to take. Until it does, every load and update of this client includes it.
type pendingWrite struct {
	apply func(tokenstate.State) tokenstate.State
	life  time.Duration
	done  chan struct{} // closed once it has landed, or been given up
	wake  chan struct{} // says that the store is answering again
}

func (s *store) pendingWrites() []*pendingWrite {
	if pending := s.pending.Load(); pending != nil {
		return *pending
	}
	return nil
}

func (s *store) load(ctx context.Context) (tokenstate.State, error) {
	pending := s.pendingWrites() // before the read, so that a write is in one or the other
	state, err := s.backend.Load(ctx)
	if err != nil {
		return tokenstate.State{}, fmt.Errorf("stepup: %w", err)
	}
	for _, w := range pending {
		state = w.apply(state)
		select {
		case w.wake <- struct{}{}:
		default:
		}
	}
	return state, nil
}

var errTooLate = errors.New("the update was given up")

// write makes the pending writes and then f, which may be nil, in one update.
func (s *store) write(ctx context.Context, f change) error {
	defer s.version.Add(1)
	pending := s.pendingWrites()
	var mu sync.Mutex
	var returned bool // a store that runs the change after giving up must not be obeyed
	err := s.backend.Update(ctx, func(state *tokenstate.State) (err error) {
		mu.Lock()
		defer mu.Unlock()
		if returned {
			return errTooLate
		}
		next := *state
		for _, w := range pending {
			next = w.apply(next)
		}
		if f != nil {
			next, err = f(next)
		}
		if err == nil {
			*state = next
		}
		return err
	})
	mu.Lock()
	returned = true
	mu.Unlock()
	if err == nil {
		s.finish(pending...)
	}
	return err
}

// update is write for a change that counts as made if it holds in memory.
func (s *store) update(ctx context.Context, f change) error {
	switch err := s.write(ctx, f); {
	case errors.Is(err, tokenstate.ErrNotSaved):
		s.log.WarnContext(ctx, "session not saved", "error", err)
	case err != nil:
		return errs.Step("", err)
	}
	return nil
}

// save is update for something that has already happened. It returns when ctx
// ends, but the write goes on.
func (s *store) save(ctx context.Context, f change) error {
	return s.outliving(ctx, func(ctx context.Context) error { return s.update(ctx, f) })
}

func (s *store) outliving(ctx context.Context, write func(context.Context) error) error {
	if _, instant := s.backend.(*tokenstate.Memory); instant {
		return write(context.WithoutCancel(ctx))
	}
	return outlive(ctx, func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, writeTimeout)
		defer cancel()
		return write(ctx)
	})
}

// enqueue adds a pending write, which must be safe to repeat. It is worth repeating
// for the given time. Call flush next.
func (s *store) enqueue(life time.Duration, apply func(tokenstate.State) tokenstate.State) *pendingWrite {
	w := &pendingWrite{apply: apply, life: life, done: make(chan struct{}), wake: make(chan struct{}, 1)}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending.Store(new(append(slices.Clip(s.pendingWrites()), w)))
	s.version.Add(1)
	return w
}

// flush makes a first attempt at pending writes, and returns its result. After a
// failure it goes on trying in the background.
func (s *store) flush(ctx context.Context, timeout time.Duration, writes ...*pendingWrite) error {
	ctx = context.WithoutCancel(ctx)
	err := s.attempt(ctx, timeout)
	if err != nil {
		s.log.WarnContext(ctx, "store write failed, retrying", "error", err)
		go func() {
			for _, w := range writes {
				s.retry(ctx, w)
			}
		}()
	}
	return err
}

func (s *store) attempt(ctx context.Context, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return s.write(ctx, nil)
}

func (s *store) retry(ctx context.Context, w *pendingWrite) {
	giveUp, tick := time.After(w.life), time.Tick(retryInterval)
	for failures := 1; ; failures++ {
		select {
		case <-w.done:
			return
		case <-giveUp:
			s.log.ErrorContext(ctx, "store write given up")
			s.finish(w)
			return
		case <-tick:
		case <-w.wake:
		}
		// An attempt that hangs is soon cut short. In case the store is only slow,
		// every tenth one has the full time.
		timeout := attemptTimeout
		if failures%10 == 0 {
			timeout = writeTimeout
		}
		if s.attempt(ctx, timeout) == nil {
			s.log.InfoContext(ctx, "store write recovered")
		}
	}
}

// finish takes writes off the pending list, if they are still on it.
func (s *store) finish(writes ...*pendingWrite) {
	if len(writes) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var left, ended []*pendingWrite
	for _, w := range s.pendingWrites() {
		if slices.Contains(writes, w) {
			ended = append(ended, w)
		} else {
			left = append(left, w)
		}
	}
	s.pending.Store(&left)
	for _, w := range ended {
		close(w.done)
	}
}

// inTurn runs f while no other client of the store has the turn.
func (s *store) inTurn(ctx context.Context, turn tokenstate.Turn, f func(context.Context) error) error {
	ctx, release, err := s.backend.Lock(ctx, turn)
	if err != nil {
		return fmt.Errorf("stepup: %w", err)
	}
	defer release()
	return f(ctx)
}

// outlive runs f to its end, but waits for it only until ctx ends.
func outlive(ctx context.Context, f func(context.Context) error) error {
	done := make(chan error, 1)
	go func() { done <- f(context.WithoutCancel(ctx)) }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
