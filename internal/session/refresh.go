package session

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// refreshPause is the wait after a failed refresh. The session still works, so
	// calls go on meanwhile.
	refreshPause = time.Minute
	// refreshWait is how long after a refresh has begun calls still wait for it.
	refreshWait = 2 * time.Second
	// refreshLead is how long before expiry a session with no iat is refreshed.
	refreshLead = 10 * time.Minute

	// The reply to a refresh may be slow to reach the store. A call that was refused
	// meanwhile looks for the new session every savePoll, for up to saveWait.
	savePoll = 100 * time.Millisecond
	saveWait = 4 * time.Second
)

// refresher keeps the stored session alive. One refresh runs at a time, on a
// goroutine of its own: it ends the old session, so its reply must be saved even
// if every caller has left.
type refresher struct {
	reader   *reader
	remote   remote
	disabled bool
	failedAt atomic.Int64 // Unix time on the server's clock

	mu    sync.Mutex
	ready chan struct{} // closed once callers can go on; nil unless a refresh is running
	began time.Time
	// awaited is the last session whose refresh a refused call has waited for.
	awaited      *Session
	awaitedSince time.Time
}

// due reports whether the session is in the second half of its life, so that a bot
// which calls once an hour keeps a two-hour session. One that looks expired is
// sent as it is: it cannot be refreshed, or else our clock is wrong.
func (f *refresher) due(s *Session, now time.Time) bool {
	lead := refreshLead
	if s.issued != 0 {
		lead = s.life() / 2
	}
	if left := time.Unix(s.expires, 0).Sub(now); left > lead || left <= 0 || f.disabled {
		return false
	}
	paused := now.Sub(time.Unix(f.failedAt.Load(), 0)).Abs() < refreshPause
	return !paused && (s.refreshUntil == 0 || now.Unix() < s.refreshUntil)
}

// refresh starts a refresh unless one is running, and waits briefly for it. It
// leaves the caller at least half of its time, and fails only if ctx ends.
func (f *refresher) refresh(ctx context.Context) error {
	ready, began := f.start(context.WithoutCancel(ctx))
	wait := refreshWait - time.Since(began)
	if deadline := retry.Deadline(ctx); !deadline.IsZero() {
		wait = min(wait, time.Until(deadline)/2)
	}
	select {
	case <-ready:
	case <-time.After(wait):
	case <-ctx.Done():
	}
	return ctx.Err()
}

func (f *refresher) start(ctx context.Context) (ready <-chan struct{}, began time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ready == nil {
		f.ready, f.began = make(chan struct{}), time.Now()
		finish := sync.OnceFunc(func() {
			f.mu.Lock()
			defer f.mu.Unlock()
			close(f.ready)
			f.ready = nil
		})
		background(func() {
			defer finish()
			if err := f.run(retry.WithSoftDeadline(ctx, time.Time{}), finish); err != nil {
				f.remote.log.WarnContext(ctx, "refresh not begun", "error", err)
			}
		})
	}
	return f.ready, f.began
}

// run takes the turn and refreshes, unless another replica has done so. It calls
// ready once callers can go on. Its error is the store's.
func (f *refresher) run(ctx context.Context, ready func()) error {
	preparing, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	return f.reader.store.inTurn(preparing, tokenstate.TurnRefresh, func(context.Context) error {
		snap, err := f.reader.Load(preparing)
		if err != nil || !snap.usable || !f.due(snap.Session, snap.At) {
			return err
		}
		// The mark shows that the store can be written, and tells a replica whose
		// call is refused that a new session is on its way.
		sent := *snap.stored
		if err := f.mark(preparing, sent, true); err != nil {
			if errors.Is(err, tokenstate.ErrNotSaved) { // each use of a locked keyring may open a dialog
				f.failedAt.Store(snap.At.Unix())
			}
			return err
		}
		next, err := f.exchange(ctx, sent)
		if err != nil {
			return nil // it has been logged
		}
		saved := f.save(ctx, sent, next)
		f.reader.holder.note(snap.hold, accepted)
		ready()
		select { // replicas that were refused are waiting for the turn
		case <-saved:
		case <-time.After(writeTimeout):
		}
		return nil
	})
}

// mark records in the store that a refresh of sent has begun, or has failed.
func (f *refresher) mark(ctx context.Context, sent record, refreshing bool) error {
	return f.reader.store.write(ctx, func(state tokenstate.State) (tokenstate.State, error) {
		if !sameSession(recordOf(state).session, sent.session) {
			return state, errors.New("the session was replaced meanwhile")
		}
		return applyRefreshing(state, sent, refreshing), nil
	})
}

// exchange asks Dynamic for the new session. After a failure it pauses refreshes, and
// removes the mark unless another replica had set it.
func (f *refresher) exchange(ctx context.Context, sent record) (next *Session, err error) {
	res, err := f.remote.call(ctx, sent.session, http.MethodPost, "refresh", nil)
	if err == nil && res.Session == "" {
		err = errors.New("the reply to the refresh has no session")
	} else if err == nil {
		next, err = parseReply(f.reader, res.Session, sent.session)
	}
	if err == nil {
		err = next.UnfinishedError()
	}
	now := f.reader.clock.Now()
	if err != nil || f.due(next, now) { // the new session may last no longer
		f.failedAt.Store(now.Unix())
	}
	if err != nil {
		f.remote.log.WarnContext(ctx, "refresh failed", "user", sent.session.User, "error", err)
		if !sent.Refreshing {
			_ = outliveWrite(ctx, func(ctx context.Context) error { return f.mark(ctx, sent, false) })
		}
		return nil, err
	}
	f.remote.log.InfoContext(ctx, "session refreshed", "user", next.User)
	return next, nil
}

// save stores the reply, and revokes it if its sign-in has ended meanwhile. The
// channel is closed once the store has it.
func (f *refresher) save(ctx context.Context, sent record, next *Session) <-chan struct{} {
	var unwanted atomic.Bool
	w := f.reader.store.enqueue(next.life(), func(state tokenstate.State) tokenstate.State {
		state = applyRefresh(state, sent, next)
		if stored := recordOf(state); !stored.descendsFrom(next) && !sameSession(stored.session, next) {
			unwanted.Store(true)
		}
		return state
	})
	_ = f.reader.store.flush(ctx, attemptTimeout, w) // a failure is logged, and retried
	background(func() {
		if <-w.done; unwanted.Load() {
			f.remote.discard(ctx, next)
		}
	})
	notifying, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	f.reader.notifier.notify(notifying, f.reader.read)
	return w.done
}

// awaitReplacement waits for any refresh that is under way, which may be why Dynamic has
// refused a session. It returns what the client holds after that.
func (f *refresher) awaitReplacement(ctx context.Context, refused Snapshot) (Snapshot, error) {
	for {
		// The refresh has this turn. If the store fails here, Reload fails too.
		_ = f.reader.store.inTurn(ctx, tokenstate.TurnRefresh, func(context.Context) error { return nil })
		snap, err := f.reader.Reload(ctx, refused)
		if err != nil || !snap.stored.Refreshing || f.overdue(snap.Session) {
			return snap, err
		}
		if err := retry.Sleep(ctx, savePoll); err != nil {
			return Snapshot{}, err
		}
	}
}

// overdue reports whether saveWait has passed since a call first waited for the
// refresh of s. A replica that died in mid-refresh must cost that wait only once.
func (f *refresher) overdue(s *Session) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !sameSession(f.awaited, s) {
		f.awaited, f.awaitedSince = s, time.Now()
	}
	return time.Since(f.awaitedSince) > saveWait
}
