// Package keyring keeps a session and its keys in the operating system's
// keyring, so that a command-line tool signs in once. Elevated tokens stay in
// memory.
//
// Processes that use the same account share the session, and take turns to
// refresh it through lock files. When one of them signs out or changes the user,
// the others notice within a few seconds and drop their elevated tokens.
package keyring

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/internal/stored"
	"github.com/stepup-go/stepup/tokenstate"
)

// Config sets up a Store.
type Config struct {
	EnvironmentID string
	// Account is the caller's name for the user, such as "default".
	Account string
	// Service is the name that the keyring lists the entries under. The default is "stepup".
	Service string
	// Timeout bounds each use of the keyring. The default is 5 seconds; allow
	// more if a person may have to unlock it.
	Timeout time.Duration
	// LockDir is a folder for lock files, which hold no secret. Processes that
	// share an account need the same one. The default is in os.UserCacheDir.
	LockDir string
}

// Store is a tokenstate.Store on the keyring.
//
// If the keyring is locked, frozen or missing, its errors wrap
// tokenstate.ErrUnavailable. A session that it has already read goes on
// working. A change that it cannot write is kept in memory and written later,
// unless another process has signed in or out by then.
//
// Each use of a locked keyring can show a dialog. So the store, which normally looks for
// other processes' changes every 2 seconds, then looks less often, down to every 30. But a
// client whose sign-out could not be written tries again twice a second, for up to a
// session's lifetime. If the process exits first, the session stays in the keyring.
type Store struct {
	client  *client
	cache   cache
	poller  poller
	syncing queue.Turns // held by whoever changes the cache's record
}

// New checks cfg and returns a store. It does not touch the keyring. Its errors
// match stepup.ErrInvalidInput.
func New(cfg Config) (*Store, error) {
	name, err := stored.AccountName(cfg.EnvironmentID, cfg.Account)
	if err != nil {
		return nil, errs.Invalid("keyring: %w", err)
	}
	if cfg.Timeout < 0 {
		return nil, errs.Invalid("keyring: Config.Timeout is negative")
	}
	if cfg.LockDir == "" {
		cache, err := os.UserCacheDir()
		if err != nil {
			return nil, errs.Invalid("keyring: set Config.LockDir: %w", err)
		}
		cfg.LockDir = filepath.Join(cache, "stepup")
	}
	service := cmp.Or(cfg.Service, "stepup")
	sum := sha256.Sum256([]byte(service + "\x00" + name))
	files := files{prefix: filepath.Join(cfg.LockDir, hex.EncodeToString(sum[:16]))}
	return &Store{
		client: &client{
			entries: entries{backend: system{}, service: service, name: name},
			files:   files,
			timeout: cmp.Or(cfg.Timeout, 5*time.Second),
		},
		cache: cache{files: files},
	}, nil
}

// Load implements tokenstate.Store. While it has a session it answers from
// memory, and reads the keyring at most every 2 seconds to see what other
// processes have done. It waits at most 250 ms for that read, and ignores its failure.
func (s *Store) Load(ctx context.Context) (tokenstate.State, error) {
	state, err := s.cache.memory.Load(ctx)
	if err != nil {
		return state, err
	}
	if state.Session != "" || s.cache.status.Load() == statusUnsaved {
		s.poller.pollIfDue(ctx, func() { _ = s.sync(context.WithoutCancel(ctx), nil) })
	} else if err := s.sync(ctx, nil); err != nil && !errors.Is(err, tokenstate.ErrNotSaved) {
		return tokenstate.State{}, err
	}
	return s.cache.memory.Load(ctx)
}

var errNeedsKeyring = errors.New("the change must reach the keyring")

// Update implements tokenstate.Store. A change to tokens alone stays in memory.
// It returns nil only if every earlier change has been saved too.
func (s *Store) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	err := s.cache.memory.Update(ctx, func(state *tokenstate.State) error {
		before := recordOf(state)
		if !before.signedIn() || s.cache.status.Load() != statusSaved {
			return errNeedsKeyring
		}
		if err := change(state); err != nil || recordOf(state) == before {
			return err
		}
		return errNeedsKeyring
	})
	if errors.Is(err, errNeedsKeyring) {
		return s.sync(ctx, change)
	}
	return err
}

// Lock implements tokenstate.Store. Other processes do not wait for this one's
// prompts, since they get none of its tokens.
func (s *Store) Lock(ctx context.Context, t tokenstate.Turn) (context.Context, func(), error) {
	_, release, err := s.cache.memory.Lock(ctx, t)
	if err != nil || t == tokenstate.TurnPrompt {
		return ctx, release, err
	}
	unlock, err := s.client.files.lock(ctx, string(t))
	if err != nil {
		release()
		return nil, nil, err
	}
	_ = s.sync(ctx, nil) // without the keyring, what is in memory is the best there is
	return ctx, func() { unlock(); release() }, nil
}

// sync takes in what other processes have written, applies change if it is not
// nil, and writes back what differs.
func (s *Store) sync(ctx context.Context, change func(*tokenstate.State) error) error {
	release, err := s.syncing.Take(ctx, "")
	if err != nil {
		return err
	}
	defer release()

	var found record
	locked, err := s.client.lock(ctx)
	if err == nil {
		defer locked.unlock()
		found, err = read(locked, entries.session)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	defer func() { s.poller.noteRead(err) }()
	if err == nil {
		s.cache.takeIn(found)
	} else if change == nil || s.cache.status.Load() == statusUnread {
		return err
	}

	if change != nil {
		if err := s.cache.apply(ctx, change); err != nil {
			return err
		}
	}
	if next := s.cache.record(); err == nil && next != found {
		err = s.write(locked, next)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", err, tokenstate.ErrNotSaved)
	}
	s.cache.markSaved()
	return nil
}

// write stores next. A frozen keyring can make the write land long after it has
// timed out. If a process has signed out by then, the session is removed again
// before anyone else can read it.
func (s *Store) write(locked *lockedEntries, next record) error {
	lastSignOut := s.client.files.lastSignOut()
	return locked.do(func(e entries) error {
		err := e.setSession(next)
		if next.signedIn() && s.client.files.lastSignOut() != lastSignOut {
			return e.setSession(record{TOTPUsedUntil: next.TOTPUsedUntil})
		}
		return err
	})
}

// Delete removes the account's session and both keys, even if they cannot be
// read. It revokes nothing: call SignOut first.
func (s *Store) Delete(ctx context.Context) error {
	release, err := s.syncing.Take(ctx, "")
	if err != nil {
		return err
	}
	defer release()
	locked, err := s.client.lock(ctx)
	if err != nil {
		return err
	}
	defer locked.unlock()
	if err := locked.do(entries.deleteAll); err != nil {
		return err
	}
	s.client.files.noteSignOut()
	s.cache.setRecord(record{})
	s.cache.markSaved()
	return nil
}

// Format prints the account's name, and nothing that is stored.
func (s *Store) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "keyring.Store{%s}", s.client.entries.name)
}
