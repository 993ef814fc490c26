package session

import (
	"context"
	"errors"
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

	// A call that a refresh has overtaken looks for the new session every
	// savePoll, for saveWait, in case the store was away when the reply came.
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

	mu      sync.Mutex
	running *refreshRun
	awaited *awaitedRefresh
}

type awaitedRefresh struct {
	session *Session
	since   time.Time
}

type refreshRun struct {
	began time.Time
	done  chan struct{}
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
	run := f.start(context.WithoutCancel(ctx))
	wait := refreshWait - time.Since(run.began)
	if deadline := retry.Deadline(ctx); !deadline.IsZero() {
		wait = min(wait, time.Until(deadline)/2)
	}
	select {
	case <-run.done:
	case <-time.After(wait):
	case <-ctx.Done():
	}
	return ctx.Err()
}

func (f *refresher) start(ctx context.Context) *refreshRun {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.running != nil {
		return f.running
	}
	run := &refreshRun{began: time.Now(), done: make(chan struct{})}
	f.running = run
	finish := sync.OnceFunc(func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.running = nil
		close(run.done)
	})
	go func() {
		defer finish()
		if err := f.run(retry.WithSoftDeadline(ctx, time.Time{}), finish); err != nil {
			f.remote.log.WarnContext(ctx, "refresh not begun", "error", err)
		}
	}()
	return run
}

// run takes the turn and refreshes, unless another replica has done so. It calls
// ready once callers can go on. Its error is the store's.
func (f *refresher) run(ctx context.Context, ready func()) error {
	preparing, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	return f.reader.store.inTurn(preparing, tokenstate.TurnRefresh, func(context.Context) error {
		snap, err := f.reader.load(preparing)
		if err != nil || !snap.Usable() || !f.due(snap.Session, snap.At) {
			return err
		}
		// The mark shows that the store can be written, and tells a replica whose
		// call is refused that a new session is on its way.
		sent := snap.record()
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
		f.reader.markProven(snap.view.access)
		ready()
		select { // replicas that were refused are waiting for the turn
		case <-saved:
		case <-time.After(writeTimeout):
		}
		return nil
	})
}

var errSessionReplaced = errors.New("the session was replaced meanwhile")

func (f *refresher) mark(ctx context.Context, sent record, refreshing bool) error {
	return f.reader.store.write(ctx, func(state tokenstate.State) (tokenstate.State, error) {
		if !sameSession(recordOf(state).session, sent.session) {
			return state, errSessionReplaced
		}
		return applyRefreshing(state, sent, refreshing), nil
	})
}

// exchange makes the request. After a failure it pauses refreshes, and takes back
// the mark if that was this client's.
func (f *refresher) exchange(ctx context.Context, sent record) (next *Session, err error) {
	jwt, err := f.remote.refresh(ctx, sent.session)
	if err == nil {
		next, err = parseReply(f.reader, jwt, sent.session)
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
			_ = f.reader.store.outliving(ctx, func(ctx context.Context) error { return f.mark(ctx, sent, false) })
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
	go func() {
		if <-w.done; unwanted.Load() {
			f.remote.discard(ctx, next)
		}
	}()
	notifying, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	f.reader.notify(notifying)
	return w.done
}

// awaitReplacement is for a session that Dynamic has refused, which may be the work
// of a refresh whose reply is still on its way. It returns what is held after that.
func (f *refresher) awaitReplacement(ctx context.Context, dead Snapshot) (Snapshot, error) {
	for {
		// A failure to get the turn shows in the load too.
		_ = f.reader.store.inTurn(ctx, tokenstate.TurnRefresh, func(context.Context) error { return nil })
		snap, err := f.reader.reload(ctx, dead)
		if err != nil {
			return snap, err
		}
		if !snap.record().Refreshing || f.overdue(snap.Session) {
			return snap, nil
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
	if f.awaited == nil || !sameSession(f.awaited.session, s) {
		f.awaited = &awaitedRefresh{s, time.Now()}
	}
	return time.Since(f.awaited.since) > saveWait
}
