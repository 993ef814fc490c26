// Package redis keeps delegated wallets in Redis, so that any replica of a
// program can receive a webhook and every replica can sign.
//
// Redis must persist what it is given, because a share that is lost cannot be
// fetched again. Run it with these settings, and back it up:
//
//	appendonly yes
//	appendfsync always
//	maxmemory-policy noeviction
//
// The store cannot check them. Redis copies writes to its own replicas later, so
// a failover can lose the last events.
package redis

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
)

const (
	// hashKey names the one hash that holds every record. It never expires.
	hashKey = "stepup:delegations"
	timeout = 5 * time.Second
)

// New returns a store that uses client, which may be a single, Sentinel or
// Cluster client, and must read from primaries. The store never closes it. Each
// command may take 5 seconds.
func New(client redis.UniversalClient) delegation.Store { return &store{client} }

type store struct{ client redis.UniversalClient }

func (s *store) Load(ctx context.Context, name string) ([]byte, error) {
	return command(ctx, s.client, func(ctx context.Context) ([]byte, error) {
		value, err := s.client.HGet(ctx, hashKey, name).Result()
		if errors.Is(err, redis.Nil) {
			return nil, nil
		}
		return []byte(value), err
	})
}

var swap = redis.NewScript(`
local name, old, new = ARGV[1], ARGV[2], ARGV[3]
if (redis.call('HGET', KEYS[1], name) or '') ~= old then return 0 end
redis.call('HSET', KEYS[1], name, new)
return 1`)

// Swap can report false after it has written, if go-redis repeats a command whose
// reply was lost. That is harmless: the receiver then stores the same event again.
func (s *store) Swap(ctx context.Context, name string, old, next []byte) (bool, error) {
	return command(ctx, s.client, func(ctx context.Context) (bool, error) {
		return swap.Run(ctx, s.client, []string{hashKey}, name, old, next).Bool()
	})
}

func (s *store) List(ctx context.Context) ([]string, error) {
	return command(ctx, s.client, func(ctx context.Context) ([]string, error) {
		return s.client.HKeys(ctx, hashKey).Result()
	})
}

// command returns when ctx ends or the timeout passes. By default go-redis heeds
// neither while it waits for a reply.
func command[T any](
	ctx context.Context, client redis.UniversalClient, send func(context.Context) (T, error),
) (value T, err error) {
	if client == nil {
		return value, errs.Invalid("redis: the client given to New is nil")
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if value, err = guard.Go(ctx, "the client", func() (T, error) { return send(ctx) }); err != nil {
		err = fmt.Errorf("redis: %w", err)
	}
	return value, err
}
