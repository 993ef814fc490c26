package session

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/stepup-go/stepup/internal/guard"
)

// notifier calls Config.OnSession, one call at a time and in order.
type notifier struct {
	listener func(jwt string) // it may be nil
	log      *slog.Logger
	last     atomic.Pointer[Session] // what the listener was last told
	wanted   atomic.Bool
	running  sync.Mutex
}

func (n *notifier) isNews(s *Session) bool {
	return n.listener != nil && s.JWT() != n.last.Load().JWT()
}

// notify tells the listener of the session that read gives, if that is news. If another
// caller is notifying, notify leaves the work to it, and so never waits for the app's code.
func (n *notifier) notify(ctx context.Context, read func(context.Context) (Snapshot, error)) {
	n.wanted.Store(n.listener != nil)
	for n.wanted.Load() && n.running.TryLock() {
		_, err := guard.Call("Config.OnSession", func() (any, error) {
			defer n.running.Unlock()
			n.wanted.Store(false)
			// After an error, the next load finds that the session is still news.
			if snap, err := read(ctx); err == nil && n.isNews(snap.Session) {
				n.last.Store(snap.Session)
				n.listener(snap.Session.JWT())
			}
			return nil, nil
		})
		if err != nil {
			n.log.ErrorContext(ctx, "session listener panicked", "error", err)
		}
	}
}
