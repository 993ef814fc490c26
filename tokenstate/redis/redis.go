// Package redis lets the replicas of a program act for one user. They share the
// session, the elevated tokens and the last TOTP period used, and one of them
// refreshes or prompts while the others wait.
package redis

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/internal/redisconn"
	"github.com/stepup-go/stepup/internal/stored"
	"github.com/stepup-go/stepup/tokenstate"
)

// Config sets up a Store. Every field but Timeout is required.
type Config struct {
	// Client is the caller's own: single, Sentinel or Cluster. It must read from
	// primaries. The store never closes it.
	Client        redis.UniversalClient
	EnvironmentID string
	// Account is the name by which replicas find the same user, before any of
	// them has a session.
	Account string
	// Key is 32 random bytes, the same on every replica, that encrypt what is stored.
	Key []byte
	// Timeout bounds each command. The default is 5 seconds.
	Timeout time.Duration
}

// Store is a tokenstate.Store on Redis 5 or later. While Redis cannot be
// reached, its errors wrap tokenstate.ErrUnavailable.
type Store struct {
	conn   *redisconn.Conn
	prefix string // has a hash tag, which keeps the account's keys in one Cluster slot
	cipher redisconn.Cipher
	local  queue.Turns // so that only one of this Store's callers contends in Redis

	// lastSeen is the sealed value that this Store last read or wrote. It is only a
	// guess at what Redis holds now, which saves Update a read when it is right.
	lastSeen atomic.Pointer[[]byte]
}

// New checks cfg and returns a store. It sends no command. Its errors match
// stepup.ErrInvalidInput.
func New(cfg Config) (*Store, error) {
	name, err := stored.AccountName(cfg.EnvironmentID, cfg.Account)
	if err != nil {
		return nil, errs.Invalid("redis: %w", err)
	}
	s := &Store{prefix: "stepup:{" + name + "}:"}
	if s.conn, err = redisconn.New(cfg.Client, cfg.Timeout); err != nil {
		return nil, err
	}
	if s.cipher, err = redisconn.NewCipher(cfg.Key); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Store) stateKey() string { return s.prefix + "state" }

// Load implements tokenstate.Store. It reads from Redis every time, past any
// client-side cache. A Store's loads use at most two of the client's connections.
func (s *Store) Load(ctx context.Context) (tokenstate.State, error) {
	key := s.stateKey()
	current, err := redisconn.Do(ctx, s.conn, redisconn.Limited(s.conn, key, redisconn.Get(key)))
	if err != nil {
		return tokenstate.State{}, err
	}
	s.lastSeen.Store(&current)
	return s.open(current)
}

// open reads a value. Nil stands for a missing key, and gives the zero State.
func (s *Store) open(sealed []byte) (tokenstate.State, error) {
	if sealed == nil {
		return tokenstate.State{}, nil
	}
	plain, err := s.cipher.Open(s.stateKey(), sealed)
	if err != nil {
		return tokenstate.State{}, err
	}
	return decode(plain)
}

// Update implements tokenstate.Store. It first tries change on the state that
// this Store last saw, and so takes one round trip if that is still current.
// Whatever change decides counts only once Redis has confirmed the state.
//
// A change is applied at most once, even if go-redis resends it. After an error that
// wraps tokenstate.ErrUnavailable it may have been applied. A Redis that is full still
// takes a sign-out, and any change that makes the state smaller.
func (s *Store) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	release, err := s.local.Take(ctx, "update")
	if err != nil {
		return err
	}
	defer release()

	guess := s.lastSeen.Load()
	confirmed := guess == nil
	var old []byte
	if guess != nil {
		old = *guess
	} else if old, err = s.read(ctx); err != nil {
		return err
	}
	// A lost race means that another replica made progress, so this ends.
	for ; ; confirmed = true {
		w, changeErr := s.prepare(old, change)
		if w != nil {
			swapped, err := s.swap(ctx, *w)
			if swapped.OK || err != nil {
				return err
			}
			old = swapped.Current
			continue
		}
		if confirmed {
			return changeErr
		}
		if old, err = s.read(ctx); err != nil {
			return err
		}
		if bytes.Equal(old, *guess) {
			return changeErr
		}
	}
}

// read does not queue behind loads, which would hold up the saving of a refresh.
func (s *Store) read(ctx context.Context) ([]byte, error) {
	current, err := redisconn.Do(ctx, s.conn, redisconn.Get(s.stateKey()))
	if err == nil {
		s.lastSeen.Store(&current)
	}
	return current, err
}

// prepare applies change to old. It returns nil if there is nothing to write.
func (s *Store) prepare(old []byte, change func(*tokenstate.State) error) (*redisconn.Write, error) {
	before, err := s.open(old)
	if err != nil {
		return nil, err
	}
	after := before
	if err := change(&after); err != nil {
		return nil, err
	}
	plain := encode(after)
	if bytes.Equal(plain, encode(before)) {
		return nil, nil
	}
	w := &redisconn.Write{Key: s.stateKey(), ReceiptPrefix: s.prefix + "receipt:", Old: old}
	if !bytes.Equal(plain, encode(tokenstate.State{})) {
		signedOut := after.Session == "" && len(after.Tokens) == 0
		w.New, w.TTL = s.cipher.Seal(w.Key, plain), ttlOf(before, after)
		w.KeepLonger, w.EvenIfFull = !signedOut, signedOut
	}
	return w, nil
}

func (s *Store) swap(ctx context.Context, w redisconn.Write) (redisconn.Swapped, error) {
	swapped, err := redisconn.Do(ctx, s.conn, s.conn.Swap(w))
	if err != nil {
		// The write may yet land. Reading first next time also keeps more writes
		// from piling up at a Redis that is frozen.
		s.lastSeen.Store(nil)
	} else {
		s.lastSeen.Store(&swapped.Current)
	}
	return swapped, err
}

// Format prints the configuration without its key or its client's password.
func (cfg Config) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "redis.Config{EnvironmentID: %q, Account: %q}", cfg.EnvironmentID, cfg.Account)
}

// LogValue logs what Format prints.
func (cfg Config) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(cfg)) }

// Format prints the prefix of the store's keys.
func (s *Store) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "redis.Store{%s}", s.prefix) }
