// Package redis keeps a backend's tokens and challenges in Redis, so that any
// replica can serve any step of a proof.
package redis

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/internal/redisconn"
)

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
//
// One key's callers use at most two of the client's connections, so a sign-in that
// floods the server waits only for itself.
type Store struct {
	conn    *redisconn.Conn
	cipher  redisconn.Cipher
	updates *queue.Turns // so that only one of this Store's updates of a key competes in Redis
}

// New checks cfg and returns a store. It sends no command.
func New(cfg Config) (*Store, error) {
	conn, err := redisconn.New(cfg.Client, cfg.Timeout)
	if err != nil {
		return nil, err
	}
	cipher, err := redisconn.NewCipher(cfg.Key)
	if err != nil {
		return nil, err
	}
	return &Store{conn: conn, cipher: cipher, updates: new(queue.Turns)}, nil
}

// redisKey has a hash tag, which keeps a value and its receipts in one Cluster slot.
func redisKey(key string) string { return "stepup:backend:{" + key + "}" }

// Load implements backend.Store. It reads past any client-side cache.
func (s *Store) Load(ctx context.Context, key string) ([]byte, error) {
	key = redisKey(key)
	sealed, err := s.get(ctx, key)
	if err != nil {
		return nil, err
	}
	return s.open(key, sealed)
}

// Update implements backend.Store. A change is applied at most once, even if go-redis
// resends it. After an error that wraps tokenstate.ErrUnavailable it may have been
// applied. A Redis that is full still takes a change that shortens or deletes a value.
func (s *Store) Update(ctx context.Context, key string,
	change func(old []byte) (value []byte, ttl time.Duration, err error)) error {
	ctx, cancel := s.conn.WithTimeout(ctx)
	defer cancel()
	key = redisKey(key)
	release, err := s.updates.Take(ctx, key)
	if err != nil {
		return redisconn.ContextErr(ctx)
	}
	defer release()

	sealed, err := s.get(ctx, key)
	if err != nil {
		return err
	}
	for {
		old, err := s.open(key, sealed)
		if err != nil {
			return err
		}
		value, ttl, err := change(old)
		if err != nil || (len(old) == 0 && len(value) == 0) {
			return err
		}
		swapped, err := s.swap(ctx, key, sealed, value, ttl)
		if swapped.OK || err != nil {
			return err
		}
		sealed = swapped.Current
	}
}

func (s *Store) get(ctx context.Context, key string) ([]byte, error) {
	return redisconn.Do(ctx, s.conn, redisconn.Limited(s.conn, key, redisconn.Get(key)))
}

func (s *Store) open(key string, sealed []byte) ([]byte, error) {
	if len(sealed) == 0 {
		return nil, nil
	}
	return s.cipher.Open(key, sealed)
}

func (s *Store) swap(
	ctx context.Context, key string, old, value []byte, ttl time.Duration,
) (redisconn.Swapped, error) {
	w := redisconn.Write{
		Key: key, ReceiptPrefix: key + ":receipt:",
		Old: old, New: s.cipher.Seal(key, value), TTL: ttl,
	}
	// A deleted value stays, empty, for the rest of its life. A delayed write that
	// expects no key then cannot undo a sign-out.
	if len(value) == 0 {
		w.TTL, w.KeepLonger = 0, true
	}
	return redisconn.Do(ctx, s.conn, redisconn.Limited(s.conn, key, s.conn.Swap(w)))
}

// Format prints the configuration without its key or its client's password.
func (cfg Config) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "redis.Config{Timeout: %v}", cfg.Timeout)
}

// LogValue logs what Format prints.
func (cfg Config) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(cfg)) }

// Format prints nothing that the store holds.
func (*Store) Format(f fmt.State, _ rune) { fmt.Fprint(f, "redis.Store") }
