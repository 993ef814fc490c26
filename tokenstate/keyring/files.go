package keyring

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/gofrs/flock"

	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/tokenstate"
)

const lockPoll = 10 * time.Millisecond

var errBusy = errors.New("keyring: the lock is held")

// files are one account's files in Config.LockDir. None holds a secret.
type files struct{ prefix string }

// tryLock takes a lock that the operating system frees if its holder dies. It
// returns errBusy if the lock is held.
func (f files) tryLock(name string) (unlock func(), err error) {
	file, locked := flock.New(f.prefix+"."+name), false
	if err = os.MkdirAll(filepath.Dir(f.prefix), 0o700); err == nil {
		locked, err = file.TryLock()
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("keyring: %w: the lock file in Config.LockDir: %w", tokenstate.ErrUnavailable, err)
	case !locked:
		return nil, errBusy
	}
	return sync.OnceFunc(func() { _ = file.Unlock() }), nil
}

// lock is tryLock that waits until ctx ends.
func (f files) lock(ctx context.Context, name string) (unlock func(), err error) {
	for {
		if unlock, err = f.tryLock(name); !errors.Is(err, errBusy) {
			return unlock, err
		}
		if retry.Sleep(ctx, lockPoll) != nil {
			return nil, context.Cause(ctx)
		}
	}
}

// A sign-out leaves no trace in a keyring that was empty before the sign-in. So
// it also writes random text to a file, which shows a process with an unsaved
// sign-in that a sign-out has come since. The text is only ever compared.
const (
	signOutFile    = ".signout"
	maxSignOutText = 64
)

// noteSignOut reports no error: a folder that cannot be written has no lock
// files either, and that is reported.
func (f files) noteSignOut() {
	_ = os.WriteFile(f.prefix+signOutFile, []byte(rand.Text()), 0o600)
}

// lastSignOut returns text that changes at each sign-out.
func (f files) lastSignOut() string {
	file, err := os.Open(f.prefix + signOutFile)
	if err != nil {
		return ""
	}
	defer func() { _ = file.Close() }()
	text, _ := io.ReadAll(io.LimitReader(file, maxSignOutText))
	return string(text)
}
