package keyring

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"

	"github.com/stepup-go/stepup/tokenstate"
)

const lockPoll = 10 * time.Millisecond

// vault puts deadlines on go-keyring, which takes no context and blocks for as
// long as the keyring does.
type vault struct {
	entries entries
	timeout time.Duration
	lockAt  string
	overdue atomic.Pointer[time.Time] // the deadline of a call that was left behind, until it returns
}

// visit is the sole use of the account's entries, among all processes.
type visit struct {
	vault   *vault
	due     time.Time
	ctx     context.Context
	cancel  context.CancelFunc
	unlock  func()
	running chan struct{} // set if a call was left behind; closed when it returns
}

func (v *vault) errFrozen() error {
	return fmt.Errorf("keyring: %w: no answer within %v", tokenstate.ErrUnavailable, v.timeout)
}

func (v *vault) enter(ctx context.Context) (*visit, error) {
	if due := v.overdue.Load(); due != nil && !time.Now().Before(*due) {
		return nil, v.errFrozen() // at once, and without leaving one more goroutine behind
	}
	due := time.Now().Add(v.timeout)
	ctx, cancel := context.WithDeadlineCause(ctx, due, v.errFrozen())
	unlock, err := v.lockFile(ctx, "entries")
	if err != nil {
		cancel()
		return nil, err
	}
	return &visit{vault: v, due: due, ctx: ctx, cancel: cancel, unlock: unlock}, nil
}

// do runs f until the visit's deadline. After an error, the visit must end.
func (v *visit) do(f func(entries) error) error {
	if v.ctx.Err() != nil {
		return context.Cause(v.ctx)
	}
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		err = f(v.vault.entries)
	}()
	select {
	case <-done:
		return err
	case <-v.ctx.Done():
		v.running = done
		return context.Cause(v.ctx)
	}
}

func read[T any](v *visit, f func(entries) (T, error)) (T, error) {
	var got, zero T
	if err := v.do(func(e entries) (err error) { got, err = f(e); return err }); err != nil {
		return zero, err
	}
	return got, nil
}

// leave ends the visit. A call that was left behind keeps the lock until it
// returns, so that a late write cannot land on top of a newer one.
func (v *visit) leave() {
	v.cancel()
	if v.running == nil {
		v.unlock()
		return
	}
	v.vault.overdue.Store(&v.due)
	go func() {
		<-v.running
		v.vault.overdue.Store(nil)
		v.unlock()
	}()
}

// lockFile takes a lock that the operating system frees if its holder dies.
func (v *vault) lockFile(ctx context.Context, name string) (unlock func(), err error) {
	file := flock.New(v.lockAt + "." + name)
	if err = os.MkdirAll(filepath.Dir(v.lockAt), 0o700); err == nil {
		_, err = file.TryLockContext(ctx, lockPoll)
	}
	switch {
	case err == nil:
		return sync.OnceFunc(func() { _ = file.Unlock() }), nil
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	}
	return nil, fmt.Errorf("keyring: %w: the lock file in Config.LockDir: %w", tokenstate.ErrUnavailable, err)
}
