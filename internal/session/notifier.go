package session

import (
	"sync"
	"sync/atomic"
)

// notifier keeps the calls to Config.OnSession apart and in order.
type notifier struct {
	listener func(jwt string)
	last     atomic.Pointer[Session] // what the listener was last told

	mu             sync.Mutex
	running, again bool
}

func (n *notifier) isNews(s *Session) bool { return n != nil && s.JWT() != n.last.Load().JWT() }

// notify reports the current session if it is news. A caller that finds another
// one notifying asks it to look again, and so never waits for the app's code.
func (n *notifier) notify(current func() (*Session, error)) {
	if n == nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.again = true; n.running {
		return
	}
	n.running = true
	defer func() { n.running = false }()
	for n.again {
		n.again = false
		n.notifyUnlocked(current)
	}
}

func (n *notifier) notifyUnlocked(current func() (*Session, error)) {
	n.mu.Unlock()
	defer n.mu.Lock()
	// After an error, the next load finds that the session is still news.
	if s, err := current(); err == nil && n.isNews(s) {
		n.last.Store(s)
		n.listener(s.JWT())
	}
}
