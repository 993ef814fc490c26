package queue

import (
	"context"
	"sync"
)

// Turns is a family of named locks. Its zero value is ready to use, and a lock that
// nobody wants takes no memory.
type Turns struct {
	// Holders is how many callers may hold each lock at once. The default is one.
	Holders int

	mu    sync.Mutex
	locks map[string]*lock
}

type lock struct {
	held  chan struct{}
	users int // its holders and its waiters
}

// Take waits for the named lock, in order of arrival, until ctx ends. Calling
// release more than once is harmless.
func (t *Turns) Take(ctx context.Context, name string) (release func(), err error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	l := t.join(name)
	select {
	case l.held <- struct{}{}:
		return sync.OnceFunc(func() { <-l.held; t.leave(name, l) }), nil
	case <-ctx.Done():
		t.leave(name, l)
		return nil, ctx.Err()
	}
}

func (t *Turns) join(name string) *lock {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.locks == nil {
		t.locks = map[string]*lock{}
	}
	if t.locks[name] == nil {
		t.locks[name] = &lock{held: make(chan struct{}, max(t.Holders, 1))}
	}
	t.locks[name].users++
	return t.locks[name]
}

func (t *Turns) leave(name string, l *lock) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if l.users--; l.users == 0 {
		delete(t.locks, name)
	}
	if len(t.locks) == 0 {
		t.locks = nil // so that an idle client is small
	}
}
