// Package redis lets the replicas of a program act for one user. They share the
// session, the elevated tokens and the last TOTP period used, and one of them
// refreshes or prompts while the others wait.
package redis

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/storekey"
	"github.com/stepup-go/stepup/internal/turn"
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
	conn   conn
	prefix string // has a hash tag, which keeps the account's keys in one Cluster slot
	codec  *codec
	local  turn.Set // so that only one of this Store's callers contends in Redis

	// lastSeen is the sealed value that this Store last read or wrote. It is only a
	// guess at what Redis holds now, which saves Update a read when it is right.
	lastSeen atomic.Pointer[[]byte]
}

// New checks cfg and returns a store. It sends no command. Its errors match
// stepup.ErrInvalidInput.
func New(cfg Config) (*Store, error) {
	name, err := storekey.For(cfg.EnvironmentID, cfg.Account)
	switch {
	case err != nil:
		return nil, errs.Invalid("redis: %w", err)
	case cfg.Client == nil:
		return nil, errs.Invalid("redis: Config.Client is nil")
	case cfg.Timeout < 0:
		return nil, errs.Invalid("redis: Config.Timeout is negative")
	}
	s := &Store{
		conn:   conn{client: cfg.Client, timeout: cmp.Or(cfg.Timeout, 5*time.Second)},
		prefix: "stepup:{" + name + "}:",
	}
	if s.codec, err = newCodec(cfg.Key, s.stateKey()); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Store) stateKey() string { return s.prefix + "state" }

// Load implements tokenstate.Store. It reads from Redis every time.
func (s *Store) Load(ctx context.Context) (tokenstate.State, error) {
	current, err := s.read(ctx)
	if err != nil {
		return tokenstate.State{}, err
	}
	return s.codec.open(current)
}

func (s *Store) read(ctx context.Context) ([]byte, error) {
	current, err := s.conn.get(ctx, s.stateKey())
	if err == nil {
		s.lastSeen.Store(&current)
	}
	return current, err
}

// Update implements tokenstate.Store. It first tries change on the state that
// this Store last saw, and so takes one round trip if that is still current.
// Whatever change decides counts only once Redis has confirmed the state.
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
			var swapped bool
			if swapped, old, err = s.swap(ctx, old, w); swapped || err != nil {
				return err
			}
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

// write is a value to store, and how long to keep it.
type write struct {
	sealed []byte // nil deletes the key
	expiry
}

// prepare applies change to old. It returns nil if there is nothing to write.
func (s *Store) prepare(old []byte, change func(*tokenstate.State) error) (*write, error) {
	before, err := s.codec.open(old)
	if err != nil {
		return nil, err
	}
	after := before
	if err := change(&after); err != nil {
		return nil, err
	}
	switch plain := encode(after); {
	case bytes.Equal(plain, encode(before)):
		return nil, nil
	case bytes.Equal(plain, encode(tokenstate.State{})):
		return &write{}, nil
	default:
		return &write{s.codec.seal(plain), expiryOf(before, after)}, nil
	}
}

// swapScript stores a value and returns 1 if the old one is still there, and
// otherwise returns the one that is. It leaves a receipt, because go-redis
// repeats a command whose reply was lost: without one, a write that landed would
// look like a conflict and be made twice.
var swapScript = redis.NewScript(`
local state, receipt = KEYS[1], KEYS[2]
local old, new, ttl, keep, receiptTTL = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4], ARGV[5]
if redis.call('EXISTS', receipt) == 1 then return 1 end
local current = redis.call('GET', state)
if (current or '') ~= old then return current end
if keep == '1' then ttl = math.max(ttl, redis.call('PTTL', state)) end
if new == '' then redis.call('DEL', state) else redis.call('SET', state, new, 'PX', ttl) end
redis.call('SET', receipt, '', 'PX', receiptTTL)
return 1`)

// swap makes w if Redis still holds old, and returns what Redis holds afterwards.
func (s *Store) swap(ctx context.Context, old []byte, w *write) (swapped bool, current []byte, err error) {
	keys := []string{s.stateKey(), s.prefix + "receipt:" + rand.Text()}
	// The receipt outlasts the command, whose repeats end with its timeout.
	receiptTTL := 2*s.conn.timeout + time.Minute
	reply, err := s.conn.run(ctx, swapScript, keys,
		old, w.sealed, w.ttl.Milliseconds(), w.keepLonger, receiptTTL.Milliseconds())
	if err != nil {
		// The write may yet land. Reading first next time also keeps more writes
		// from piling up at a Redis that is frozen.
		s.lastSeen.Store(nil)
		return false, nil, err
	}
	switch reply := reply.(type) {
	case int64:
		swapped, current = true, w.sealed
	case string:
		current = []byte(reply)
	}
	s.lastSeen.Store(&current)
	return swapped, current, nil
}

// Format prints the configuration without its key or its client's password.
func (cfg Config) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "redis.Config{EnvironmentID: %q, Account: %q}", cfg.EnvironmentID, cfg.Account)
}

// LogValue logs what Format prints.
func (cfg Config) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(cfg)) }

// Format prints the prefix of the store's keys.
func (s *Store) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "redis.Store{%s}", s.prefix) }
