package node

import (
	"context"
	"errors"
	"sync"
	"time"
)

// abandonedJobLimit is how long a ceremony may go on after its caller has given up.
const abandonedJobLimit = 30 * time.Second

// maxChildren is how many processes one request is offered to, so that a process that
// dies as it starts is not restarted for ever.
const maxChildren = 3

var errClosed = errors.New("the party is closed: start another")

// supervisor keeps one child for new requests, and replaces it when it has died
// or can no longer be relied on.
type supervisor struct {
	cfg            Config
	abandonedLimit time.Duration
	life           context.Context // of every child
	end            context.CancelFunc
	children       sync.WaitGroup

	mu      sync.Mutex
	current *sharedChild
	version string // of the library, when the latest child started
}

// sharedChild is a child, and the callers who are waiting for it.
type sharedChild struct {
	*child
	callers sync.WaitGroup
}

func newSupervisor(cfg Config) *supervisor {
	life, end := context.WithCancel(context.Background())
	return &supervisor{cfg: cfg, abandonedLimit: abandonedJobLimit, life: life, end: end}
}

// call sends a request and waits for its reply. A room serves one ceremony, so the
// request goes to another child only if the last one surely died before it began.
func (s *supervisor) call(ctx context.Context, req request) (r reply, err error) {
	for range maxChildren {
		if r, err = s.callOnce(ctx, req); !errors.Is(err, errNotBegun) {
			break
		}
	}
	return r, err
}

func (s *supervisor) callOnce(ctx context.Context, req request) (reply, error) {
	if err := ctx.Err(); err != nil {
		return reply{}, err
	}
	c, err := s.join()
	if err != nil {
		return reply{}, err
	}
	defer c.callers.Done()

	var r reply
	sent, err := c.send(ctx, req)
	if err == nil {
		if r, err = c.wait(ctx, sent); err != nil {
			go s.awaitAbandoned(c, sent)
		}
	}
	switch {
	case err != nil && s.life.Err() != nil:
		return r, errClosed
	case r.Unusable != "":
		s.retire(c) // Node remembers a failed import, so only a new process can try again
		return r, packageUnusable(s.cfg.Dir, s.libraryVersion(), r.Unusable)
	}
	return r, err
}

// join counts the caller in on the current child, and starts one if need be.
func (s *supervisor) join() (*sharedChild, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.life.Err() != nil {
		return nil, errClosed
	}
	if s.current == nil || !s.current.running() {
		version, err := findPackage(s.cfg.Dir)
		if err != nil {
			return nil, err
		}
		c, err := startChild(s.life, s.cfg)
		if err != nil {
			return nil, err
		}
		s.current, s.version = &sharedChild{child: c}, version
		s.children.Go(func() { <-c.exited })
	}
	s.current.callers.Add(1)
	return s.current, nil
}

func (s *supervisor) libraryVersion() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.version
}

// awaitAbandoned waits for a job that nobody wants. Dynamic's library cannot
// cancel a ceremony, so one that hangs keeps its share and its connection until
// the process ends. This also replaces a process that has stopped answering.
func (s *supervisor) awaitAbandoned(c *sharedChild, sent *exchange) {
	ctx, cancel := context.WithTimeout(s.life, s.abandonedLimit)
	defer cancel()
	if _, err := c.wait(ctx, sent); err != nil {
		s.retire(c)
	}
}

// retire gives c no more requests, and kills it once its callers have left.
func (s *supervisor) retire(c *sharedChild) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.current == c {
		s.current = nil
		go func() { c.callers.Wait(); c.kill() }()
	}
}

// close kills every child, and waits until they are gone.
func (s *supervisor) close() {
	s.mu.Lock()
	s.end()
	s.mu.Unlock()
	s.children.Wait()
}
