// Package redis keeps a backend's tokens and challenges in Redis, so that any
// replica can serve any step of a proof.
package redis

import (
	"cmp"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"errors"
	"fmt"
	"hash/maphash"
	"log/slog"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/tokenstate"
)

// version is the first byte of a value.
const version = 1

// Config sets up a Store. Client and Key are required.
type Config struct {
	// Client is the caller's own: single, Sentinel or Cluster. It must read from
	// primaries. The store never closes it.
	Client redis.UniversalClient
	// Key is 32 random bytes, the same on every replica, that encrypt what is stored.
	Key []byte
	// Timeout bounds each Load and Update. The default is 5 seconds.
	Timeout time.Duration
}

// Store is a backend.Store on Redis. Every value expires, and is sealed with
// AES-256-GCM. While Redis cannot be reached, errors wrap tokenstate.ErrUnavailable.
type Store struct {
	client  redis.UniversalClient
	aead    cipher.AEAD
	timeout time.Duration

	// Updates of one key queue in this process, so that only one competes in Redis.
	seed  maphash.Seed
	locks [256]chan struct{}
}

// New checks cfg and returns a store. It sends no command.
func New(cfg Config) (*Store, error) {
	switch {
	case cfg.Client == nil:
		return nil, errs.Invalid("redis: Config.Client is nil")
	case cfg.Timeout < 0:
		return nil, errs.Invalid("redis: Config.Timeout is negative")
	case len(cfg.Key) != 32:
		return nil, errs.Invalid("redis: Config.Key has %d bytes, and must have 32 random ones", len(cfg.Key))
	}
	block, err := aes.NewCipher(cfg.Key)
	if err != nil {
		return nil, fmt.Errorf("redis: %w", err)
	}
	s := &Store{client: cfg.Client, timeout: cmp.Or(cfg.Timeout, 5*time.Second), seed: maphash.MakeSeed()}
	if s.aead, err = cipher.NewGCMWithRandomNonce(block); err != nil {
		return nil, fmt.Errorf("redis: %w", err)
	}
	for i := range s.locks {
		s.locks[i] = make(chan struct{}, 1)
	}
	return s, nil
}

// redisKey has a hash tag, which keeps a value and its receipts in one Cluster slot.
func redisKey(key string) string { return "stepup:backend:{" + key + "}" }

// Load implements backend.Store.
func (s *Store) Load(ctx context.Context, key string) ([]byte, error) {
	ctx, cancel := s.withTimeout(ctx)
	defer cancel()
	_, value, err := s.get(ctx, redisKey(key))
	return value, err
}

// swap stores a value if the old one is still there. It leaves a receipt, because
// go-redis repeats a command whose reply was lost: without one, a write that
// landed would look like a conflict and be made twice.
//
// A ttl of zero deletes. That stores a sealed empty value for the rest of the old
// one's life, so that a key never looks as it did before. Otherwise a copy of its
// first write that outlasted the receipt could bring back a spent approval.
var swap = redis.NewScript(`
local key, receipt = KEYS[1], KEYS[2]
local old, new, ttl, receiptTTL = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
if redis.call('EXISTS', receipt) == 1 then return 1 end
if (redis.call('GET', key) or '') ~= old then return 0 end
if ttl == '0' then ttl = redis.call('PTTL', key) end
if tonumber(ttl) > 0 then redis.call('SET', key, new, 'PX', ttl) else redis.call('DEL', key) end
redis.call('SET', receipt, '', 'PX', receiptTTL)
return 1`)

// Update implements backend.Store.
func (s *Store) Update(ctx context.Context, key string,
	change func(old []byte) (value []byte, ttl time.Duration, err error)) error {
	ctx, cancel := s.withTimeout(ctx)
	defer cancel()
	key = redisKey(key)
	lock := s.locks[maphash.String(s.seed, key)%uint64(len(s.locks))]
	select {
	case lock <- struct{}{}:
		defer func() { <-lock }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	for {
		sealed, old, err := s.get(ctx, key)
		if err != nil {
			return err
		}
		value, ttl, err := change(old)
		if err != nil {
			return err
		}
		if ttl = max(ttl, time.Millisecond); len(value) == 0 {
			ttl = 0
		}
		keys := []string{key, key + ":receipt:" + rand.Text()}
		args := []any{sealed, s.seal(key, value), ttl.Milliseconds(), (2 * s.timeout).Milliseconds() + 1}
		swapped, err := await(ctx, func() (bool, error) { return swap.Run(ctx, s.client, keys, args...).Bool() })
		if swapped || err != nil {
			return err
		}
	}
}

func (s *Store) get(ctx context.Context, key string) (sealed, value []byte, err error) {
	sealed, err = await(ctx, func() ([]byte, error) { return s.client.Get(ctx, key).Bytes() })
	switch {
	case err != nil || len(sealed) == 0:
		return nil, nil, err
	case sealed[0] != version:
		return nil, nil, errors.New("redis: a stored value is from a newer release, or is not this store's")
	}
	if value, err = s.aead.Open(nil, nil, sealed[1:], sealedWith(key)); err != nil {
		return nil, nil, errors.New("redis: a stored value does not open with Config.Key: " +
			"every replica needs the same key")
	}
	return sealed, value, nil
}

func (s *Store) seal(key string, value []byte) []byte {
	return s.aead.Seal([]byte{version}, nil, value, sealedWith(key)) //nolint:gosec // it draws its own nonce
}

// sealedWith is authenticated with a value, so that one sign-in's does not open as another's.
func sealedWith(key string) []byte { return append([]byte{version}, key...) }

var errTimeout = fmt.Errorf("redis: %w: no answer within Config.Timeout", tokenstate.ErrUnavailable)

func (s *Store) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, s.timeout, errTimeout)
}

// await runs a command, and returns when ctx ends. By default go-redis ignores
// that while it waits for a reply. A missing key is no error.
func await[T any](ctx context.Context, command func() (T, error)) (none T, _ error) {
	if ctx.Err() != nil {
		return none, context.Cause(ctx)
	}
	var reply T
	done := make(chan error, 1)
	go func() {
		var err error
		reply, err = command()
		done <- err
	}()
	select {
	case err := <-done:
		if err == nil || errors.Is(err, redis.Nil) {
			return reply, nil
		}
		return none, cmp.Or(context.Cause(ctx), fmt.Errorf("redis: %w: %w", tokenstate.ErrUnavailable, err))
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}

// Format prints the configuration without its key or its client's password.
func (cfg Config) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "redis.Config{Timeout: %v}", cfg.Timeout)
}

// LogValue logs what Format prints.
func (cfg Config) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(cfg)) }

// Format prints nothing that the store holds.
func (*Store) Format(f fmt.State, _ rune) { fmt.Fprint(f, "redis.Store") }
