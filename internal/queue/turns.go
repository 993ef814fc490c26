package queue

import (
	"context"
	"slices"
	"sync"
)

// Turns is a small family of named locks. Its zero value is ready to use, and a
// lock that nobody wants takes no memory.
type Turns struct {
	mu    sync.Mutex
	locks []*lock
}

type lock struct {
	name  string
	held  chan struct{}
	users int // its holder and its waiters
}

// Take waits for the named lock, in order of arrival, until ctx ends. Calling
// release more than once is harmless.
func (s *Turns) Take(ctx context.Context, name string) (release func(), err error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	l := s.join(name)
	select {
	case l.held <- struct{}{}:
		return sync.OnceFunc(func() { <-l.held; s.leave(l) }), nil
	case <-ctx.Done():
		s.leave(l)
		return nil, ctx.Err()
	}
}

func (s *Turns) join(name string) *lock {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.IndexFunc(s.locks, func(l *lock) bool { return l.name == name })
	if i < 0 {
		i, s.locks = len(s.locks), append(s.locks, &lock{name: name, held: make(chan struct{}, 1)})
	}
	s.locks[i].users++
	return s.locks[i]
}

func (s *Turns) leave(l *lock) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l.users--; l.users == 0 {
		s.locks = slices.DeleteFunc(s.locks, func(other *lock) bool { return other == l })
	}
}
