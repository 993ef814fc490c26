package redisconn

import (
	"context"
	"sync"
)

// Limiter is a semaphore for each key. A key that nobody wants takes no memory.
type Limiter struct {
	limit int
	mu    sync.Mutex
	keys  map[string]*semaphore
}

type semaphore struct {
	held  chan struct{}
	users int // its holders and its waiters
}

// NewLimiter returns a Limiter that lets limit callers hold each key.
func NewLimiter(limit int) *Limiter {
	return &Limiter{limit: limit, keys: map[string]*semaphore{}}
}

// Acquire waits for key, in order of arrival, until ctx ends. Calling release more
// than once is harmless.
func (l *Limiter) Acquire(ctx context.Context, key string) (release func(), err error) {
	s := l.join(key)
	select {
	case s.held <- struct{}{}:
		return sync.OnceFunc(func() { <-s.held; l.leave(key, s) }), nil
	case <-ctx.Done():
		l.leave(key, s)
		return nil, contextErr(ctx)
	}
}

func (l *Limiter) join(key string) *semaphore {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.keys[key]
	if s == nil {
		s = &semaphore{held: make(chan struct{}, l.limit)}
		l.keys[key] = s
	}
	s.users++
	return s
}

func (l *Limiter) leave(key string, s *semaphore) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s.users--; s.users == 0 {
		delete(l.keys, key)
	}
}
