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
	// retryInterval is the wait between attempts at a pending write.
	retryInterval = 500 * time.Millisecond
)

// change is one atomic update. If it returns an error, nothing is stored.
type change func(tokenstate.State) (tokenstate.State, error)

// store is a tokenstate.Store with writes that outlast their callers, and writes
// that are repeated until they land.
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

// persist is save for a change that must not be lost. It returns the result of the
// first attempt, and goes on trying for the given time. The channel is closed
// when it stops. apply must be safe to repeat.
func (s *store) persist(ctx context.Context, life time.Duration, apply func(tokenstate.State) tokenstate.State) (<-chan struct{}, error) {
	w := &pendingWrite{apply: apply, done: make(chan struct{}), wake: make(chan struct{}, 1)}
	s.mu.Lock()
	s.pending.Store(new(append(slices.Clip(s.pendingWrites()), w)))
	s.mu.Unlock()
	s.version.Add(1)
	return w.done, s.outliving(ctx, func(ctx context.Context) error {
		err := s.write(ctx, nil)
		if err != nil {
			s.log.WarnContext(ctx, "store write failed, retrying", "error", err)
			go s.retry(context.WithoutCancel(ctx), w, life)
		}
		return err
	})
}

func (s *store) retry(ctx context.Context, w *pendingWrite, life time.Duration) {
	giveUp, tick := time.After(life), time.Tick(retryInterval)
	for {
		select {
		case <-w.done:
			s.log.InfoContext(ctx, "store write recovered")
			return
		case <-giveUp:
			s.log.ErrorContext(ctx, "store write given up")
			s.finish(w)
			return
		case <-tick:
		case <-w.wake:
		}
		attempt, cancel := context.WithTimeout(ctx, writeTimeout)
		_ = s.write(attempt, nil) // the first failure has been logged
		cancel()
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
