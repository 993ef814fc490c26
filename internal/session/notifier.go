package session

import (
	"context"
	"log/slog"
	"sync"

	"github.com/stepup-go/stepup/internal/guard"
)

// notifier calls Config.OnSession, one call at a time and in order.
type notifier struct {
	listener func(jwt string) // it may be nil
	log      *slog.Logger

	mu             sync.Mutex
	last           *Session // what the listener was last told
	running, again bool
}

func (n *notifier) isNews(s *Session) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.listener != nil && s.JWT() != n.last.JWT()
}

// notify tells the listener of the session that read gives, if that is news. If another
// caller is notifying, notify asks it to read again, and so never waits for the app's code.
func (n *notifier) notify(ctx context.Context, read func(context.Context) (Snapshot, error)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.again = true; n.running || n.listener == nil {
		return
	}
	n.running = true
	defer func() { n.running = false }()
	for n.again {
		var snap Snapshot
		var err error
		n.again = false
		n.unlocked(func() { snap, err = read(ctx) })
		// After an error, the next load finds that the session is still news.
		if err == nil && snap.Session.JWT() != n.last.JWT() {
			n.last = snap.Session
			n.unlocked(func() { n.tell(ctx, snap.Session.JWT()) })
		}
	}
}

func (n *notifier) unlocked(f func()) {
	n.mu.Unlock()
	defer n.mu.Lock()
	f()
}

func (n *notifier) tell(ctx context.Context, jwt string) {
	_, err := guard.Call("Config.OnSession", func() (any, error) { n.listener(jwt); return nil, nil })
	if err != nil {
		n.log.ErrorContext(ctx, "session listener panicked", "error", err)
	}
}
