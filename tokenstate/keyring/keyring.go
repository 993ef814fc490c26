// Package keyring keeps a session and a device key in the operating system's
// keyring, so that a command-line tool signs in once. Elevated tokens stay in
// memory.
//
// Processes that use the same account share the session, and take turns to
// refresh it through lock files.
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
	"sync/atomic"
	"time"

	"github.com/stepup-go/stepup/internal/storekey"
	"github.com/stepup-go/stepup/internal/turn"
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
	// LockDir holds the empty lock files. The default is in os.UserCacheDir.
	LockDir string
}

// Store is a tokenstate.Store on the keyring.
//
// If the keyring is locked, frozen or missing, its errors wrap
// tokenstate.ErrUnavailable. A session that it has already read goes on
// working, and one that it cannot write is kept in memory and written later.
type Store struct {
	vault  *vault
	memory tokenstate.Memory
	stored atomic.Pointer[record] // what the keyring was last known to hold; nil until it is read
	turns  turn.Set
	synced atomic.Int64 // the Unix time of the last sync
}

// New checks cfg and returns a store. It does not touch the keyring.
func New(cfg Config) (*Store, error) {
	name, err := storekey.For(cfg.EnvironmentID, cfg.Account)
	if err != nil {
		return nil, fmt.Errorf("keyring: %w", err)
	}
	if cfg.Timeout < 0 {
		return nil, errors.New("keyring: Config.Timeout is negative")
	}
	if cfg.LockDir == "" {
		cache, err := os.UserCacheDir()
		if err != nil {
			return nil, fmt.Errorf("keyring: set Config.LockDir: %w", err)
		}
		cfg.LockDir = filepath.Join(cache, "stepup")
	}
	service := cmp.Or(cfg.Service, "stepup")
	sum := sha256.Sum256([]byte(service + "\x00" + name))
	return &Store{vault: &vault{
		entries: entries{backend: system{}, service: service, name: name},
		timeout: cmp.Or(cfg.Timeout, 5*time.Second),
		lockAt:  filepath.Join(cfg.LockDir, hex.EncodeToString(sum[:16])),
	}}, nil
}

// retryAfter is how soon a Load tries again to write what could not be written.
const retryAfter = 30 * time.Second

// Load implements tokenstate.Store. While it has a session it answers from memory.
func (s *Store) Load(ctx context.Context) (tokenstate.State, error) {
	state, err := s.memory.Load(ctx)
	if err != nil {
		return state, err
	}
	known := s.knows(state)
	if known && (recordOf(&state) == *s.stored.Load() || time.Since(time.Unix(s.synced.Load(), 0)) < retryAfter) {
		return state, nil
	}
	if err := s.sync(ctx, nil); err != nil && !known && !errors.Is(err, tokenstate.ErrNotSaved) {
		return tokenstate.State{}, err
	}
	return s.memory.Load(ctx)
}

// knows reports whether memory is worth more than a look at the keyring: it has
// a session, or a sign-out that is yet to be written.
func (s *Store) knows(state tokenstate.State) bool {
	stored := s.stored.Load()
	return stored != nil && (state.Session != "" || stored.Session != "")
}

var errLasting = errors.New("the change must reach the keyring")

// Update implements tokenstate.Store. A change to tokens alone stays in memory.
func (s *Store) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	err := s.memory.Update(ctx, func(state *tokenstate.State) error {
		stored := s.stored.Load()
		if !s.knows(*state) || recordOf(state) != *stored {
			return errLasting
		}
		if err := change(state); err != nil || recordOf(state) == *stored {
			return err
		}
		return errLasting
	})
	if errors.Is(err, errLasting) {
		return s.sync(ctx, change)
	}
	return err
}

// Lock implements tokenstate.Store. Other processes do not wait for this one's
// prompts, since they get none of its tokens.
func (s *Store) Lock(ctx context.Context, t tokenstate.Turn) (context.Context, func(), error) {
	_, release, err := s.memory.Lock(ctx, t)
	if err != nil || t == tokenstate.TurnPrompt {
		return ctx, release, err
	}
	unlock, err := s.vault.lockFile(ctx, string(t))
	if err != nil {
		release()
		return nil, nil, err
	}
	_ = s.sync(ctx, nil) // without the keyring, what is in memory is the best there is
	return ctx, func() { unlock(); release() }, nil
}

// sync takes in what another process has written, applies change if it is not
// nil, and writes back what differs.
func (s *Store) sync(ctx context.Context, change func(*tokenstate.State) error) error {
	release, err := s.turns.Take(ctx, "sync")
	if err != nil {
		return err
	}
	defer release()

	defer func() { s.synced.Store(time.Now().Unix()) }()
	var found record
	visit, err := s.vault.enter(ctx)
	if err == nil {
		defer visit.leave()
		found, err = read(visit, entries.session)
	}
	known := s.stored.Load()
	if ctx.Err() != nil || err != nil && (known == nil || change == nil) {
		return cmp.Or(ctx.Err(), err)
	}
	if err == nil && (known == nil || found != *known) {
		_ = s.memory.Update(context.WithoutCancel(ctx), func(state *tokenstate.State) error {
			news := found
			if known != nil && found.Session == known.Session && found.Login == known.Login {
				news.Session, news.Login = state.Session, state.Login // ours may be newer, and unsaved
			}
			return news.applyTo(state)
		})
		s.stored.Store(&found)
	}
	if change != nil {
		if err := s.memory.Update(ctx, change); err != nil {
			return err
		}
	}
	state, _ := s.memory.Load(context.WithoutCancel(ctx))
	if next := recordOf(&state); err == nil && next != found {
		err = visit.do(func(e entries) error {
			// Here, because a write that timed out may still land.
			return e.setSession(next, func() { s.stored.Store(&next) })
		})
	}
	if err != nil {
		return fmt.Errorf("%w: %w", err, tokenstate.ErrNotSaved)
	}
	return nil
}

// Delete removes the account's session and device key, even if they cannot be
// read. It revokes nothing: call SignOut first.
func (s *Store) Delete(ctx context.Context) error {
	release, err := s.turns.Take(ctx, "sync")
	if err != nil {
		return err
	}
	defer release()
	visit, err := s.vault.enter(ctx)
	if err != nil {
		return err
	}
	defer visit.leave()
	if err := visit.do(entries.deleteAll); err != nil {
		return err
	}
	s.stored.Store(&record{})
	return s.memory.Update(context.WithoutCancel(ctx), record{}.applyTo)
}

// Format prints the account's name, and nothing that is stored.
func (s *Store) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "keyring.Store{%s}", s.vault.entries.name)
}
