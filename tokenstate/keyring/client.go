package keyring

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/stepup-go/stepup/tokenstate"
)

var errNoAnswer = fmt.Errorf("keyring: %w: no answer", tokenstate.ErrUnavailable)

// client puts deadlines on go-keyring, which takes no context and blocks for as
// long as the keyring does.
type client struct {
	entries entries
	files   files
	timeout time.Duration
	// timedOut is set from a timeout until the lock on the entries is next free.
	// Meanwhile nobody waits for that lock, so a frozen keyring delays only one caller.
	timedOut atomic.Bool
}

// lockedEntries is the sole use of the account's entries, among all processes.
type lockedEntries struct {
	client     *client
	ctx        context.Context
	cancel     context.CancelFunc
	deadline   time.Time
	unlockFile func()
	abandoned  chan struct{} // set if do stopped waiting for a call; closed when that returns
}

// lock waits for the account's entries. That wait and all their use until
// unlock share one timeout.
func (c *client) lock(ctx context.Context) (*lockedEntries, error) {
	noAnswer := fmt.Errorf("%w within %v", errNoAnswer, c.timeout)
	l := &lockedEntries{client: c, deadline: time.Now().Add(c.timeout)}
	l.ctx, l.cancel = context.WithDeadlineCause(ctx, l.deadline, noAnswer)

	var err error
	if l.unlockFile, err = c.files.tryLock("entries"); errors.Is(err, errBusy) {
		if err = noAnswer; !c.timedOut.Load() {
			l.unlockFile, err = c.files.lock(l.ctx, "entries")
		}
	}
	if err == nil || errors.Is(err, errNoAnswer) {
		c.timedOut.Store(err != nil)
	}
	if err != nil {
		l.cancel()
		return nil, err
	}
	return l, nil
}

// do runs f until the deadline. After an error, only unlock may be called.
func (l *lockedEntries) do(f func(entries) error) error {
	if l.ctx.Err() != nil {
		return context.Cause(l.ctx)
	}
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		err = f(l.client.entries)
	}()
	select {
	case <-done:
		return err
	case <-l.ctx.Done():
		l.abandoned = done
		return context.Cause(l.ctx)
	}
}

// read is do for a function that has a result.
func read[T any](l *lockedEntries, f func(entries) (T, error)) (T, error) {
	var got, zero T
	if err := l.do(func(e entries) (err error) { got, err = f(e); return err }); err != nil {
		return zero, err
	}
	return got, nil
}

// unlock frees the entries. An abandoned call keeps the lock until it returns,
// so that a late write cannot land on top of a newer one.
func (l *lockedEntries) unlock() {
	l.cancel()
	if l.abandoned == nil {
		l.unlockFile()
		return
	}
	if !time.Now().Before(l.deadline) {
		l.client.timedOut.Store(true)
	}
	go func() {
		// The caller may have given up early, so the timeout can still be to come.
		select {
		case <-l.abandoned:
		case <-time.After(time.Until(l.deadline)):
			l.client.timedOut.Store(true)
			<-l.abandoned
		}
		l.client.timedOut.Store(false)
		l.unlockFile()
	}()
}
