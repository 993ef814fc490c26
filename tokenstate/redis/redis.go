// Package redis lets the replicas of a program act for one user. They share the
// session, the elevated tokens and the last TOTP period used, and one of them
// refreshes or prompts while the others wait.
package redis

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/internal/storekey"
	"github.com/stepup-go/stepup/internal/turn"
	"github.com/stepup-go/stepup/tokenstate"
)

// Config sets up a Store. All but Timeout is required.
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

// Store is a tokenstate.Store on Redis. While Redis cannot be reached, its
// errors wrap tokenstate.ErrUnavailable.
type Store struct {
	client  redis.UniversalClient
	prefix  string // has a hash tag, which keeps the account's keys in one Cluster slot
	codec   *codec
	timeout time.Duration
	turns   turn.Set // so that one caller a process contends in Redis
}

// New checks cfg and returns a store. It sends no command.
func New(cfg Config) (*Store, error) {
	name, err := storekey.For(cfg.EnvironmentID, cfg.Account)
	switch {
	case err != nil:
		return nil, fmt.Errorf("redis: %w", err)
	case cfg.Client == nil:
		return nil, errors.New("redis: Config.Client is nil")
	case cfg.Timeout < 0:
		return nil, errors.New("redis: Config.Timeout is negative")
	}
	s := &Store{client: cfg.Client, prefix: "stepup:{" + name + "}:", timeout: cmp.Or(cfg.Timeout, 5*time.Second)}
	if s.codec, err = newCodec(cfg.Key, s.stateKey()); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Store) stateKey() string { return s.prefix + "state" }

// Load implements tokenstate.Store.
func (s *Store) Load(ctx context.Context) (tokenstate.State, error) {
	_, state, err := s.get(ctx)
	return state, err
}

func (s *Store) get(ctx context.Context) (sealed string, state tokenstate.State, err error) {
	sealed, err = command(ctx, s.timeout, func(ctx context.Context) (string, error) {
		return s.client.Get(ctx, s.stateKey()).Result()
	})
	if errors.Is(err, redis.Nil) {
		return "", state, nil
	} else if err != nil {
		return "", state, err
	}
	state, err = s.codec.open([]byte(sealed))
	return sealed, state, err
}

// swap stores a value if the old one is still there. It leaves a receipt,
// because go-redis repeats a command whose reply was lost: without one, a write
// that landed would look like a conflict and be made twice.
var swap = redis.NewScript(`
local state, receipt = KEYS[1], KEYS[2]
local old, new, ttl, keep = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4]
if redis.call('EXISTS', receipt) == 1 then return 1 end
if (redis.call('GET', state) or '') ~= old then return 0 end
if keep == '1' then ttl = math.max(ttl, redis.call('PTTL', state)) end
if new == '' then redis.call('DEL', state) else redis.call('SET', state, new, 'PX', ttl) end
redis.call('SET', receipt, '', 'PX', ARGV[5])
return 1`)

// Update implements tokenstate.Store.
func (s *Store) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	release, err := s.turns.Take(ctx, "update")
	if err != nil {
		return err
	}
	defer release()
	// A lost race means that another replica got on, so this ends.
	for {
		old, before, err := s.get(ctx)
		if err != nil {
			return err
		}
		after := before
		if err := change(&after); err != nil {
			return err
		}
		plain := encode(after)
		if bytes.Equal(plain, encode(before)) {
			return nil
		}
		var sealed []byte
		if !bytes.Equal(plain, encode(tokenstate.State{})) {
			sealed = s.codec.seal(plain)
		}
		ttl, keep := lifetime(before, after)
		keys := []string{s.stateKey(), s.prefix + "receipt:" + rand.Text()}
		// The receipt outlasts the command, whose repeats end with its timeout.
		if swapped, err := s.run(ctx, swap, keys, old, sealed, ttl.Milliseconds(), keep, (2*s.timeout + time.Minute).Milliseconds()); swapped || err != nil {
			return err
		}
	}
}

func (s *Store) run(ctx context.Context, script *redis.Script, keys []string, args ...any) (bool, error) {
	return command(ctx, s.timeout, func(ctx context.Context) (bool, error) {
		return script.Run(ctx, s.client, keys, args...).Bool()
	})
}

// command returns when ctx ends or the timeout passes. By default go-redis heeds
// neither while it waits for a reply.
func command[T any](ctx context.Context, timeout time.Duration, send func(context.Context) (T, error)) (value T, err error) {
	if err := ctx.Err(); err != nil {
		return value, err
	}
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var got T
	done := make(chan error, 1)
	go func() {
		var err error
		got, err = send(bounded)
		done <- err
	}()
	select {
	case err = <-done:
		if err == nil || errors.Is(err, redis.Nil) {
			return got, err
		}
	case <-bounded.Done():
		err = fmt.Errorf("no answer within %v", timeout)
	}
	if ctx.Err() != nil {
		return value, ctx.Err()
	}
	return value, fmt.Errorf("redis: %w: %w", tokenstate.ErrUnavailable, err)
}

// Format prints the configuration without its key or its client's password.
func (cfg Config) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "redis.Config{EnvironmentID: %q, Account: %q}", cfg.EnvironmentID, cfg.Account)
}

// LogValue logs what Format prints.
func (cfg Config) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(cfg)) }

// Format prints the prefix of the store's keys.
func (s *Store) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "redis.Store{%s}", s.prefix) }
