// Package turn provides locks whose waiters can give up.
package turn

import (
	"context"
	"sync"
)

// Set is a small, fixed family of named locks. Its zero value is ready to use.
type Set struct {
	mu    sync.Mutex
	locks map[string]chan struct{}
}

// Take waits for the named lock, in order of arrival, until ctx ends. Calling
// release more than once is harmless.
func (s *Set) Take(ctx context.Context, name string) (release func(), err error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	lock := s.lock(name)
	select {
	case lock <- struct{}{}:
		return sync.OnceFunc(func() { <-lock }), nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (s *Set) lock(name string) chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.locks[name] == nil {
		if s.locks == nil {
			s.locks = map[string]chan struct{}{}
		}
		s.locks[name] = make(chan struct{}, 1)
	}
	return s.locks[name]
}
