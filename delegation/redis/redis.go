// Package redis keeps delegated wallets in Redis, so that any replica of a
// program can receive a webhook and every replica can sign.
//
// Redis must persist what it is given, because it holds the app's only copy of
// each share. The store cannot check that. Run Redis with these settings, and back
// it up:
//
//	appendonly yes
//	appendfsync always
//	maxmemory-policy noeviction
//
// If Redis can fail over, use [NewReplicated].
package redis

import (
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/redisconn"
)

const (
	// hashKey names the one hash that holds every record. It never expires.
	hashKey     = "stepup:delegations"
	replicaWait = 2 * time.Second
)

// New returns a store that uses client, which may be a single, Sentinel or Cluster
// client, and must read from primaries. The store never closes it, and reads past its
// client-side cache. Each command may take 5 seconds. While Redis cannot be reached,
// errors wrap tokenstate.ErrUnavailable.
func New(client redis.UniversalClient) delegation.Store { return NewReplicated(client, 0) }

// NewReplicated is like [New], but a write succeeds only once this many of Redis's own
// replicas have it. Otherwise Redis copies a write after it has answered, and a failover
// can lose a webhook that Dynamic will not send again. Give the number of replicas that
// could be promoted.
//
// A write waits for them for 2 seconds, so the client's ReadTimeout must be longer. It
// then fails with tokenstate.ErrUnavailable, though the primary keeps it. Reads do not wait.
func NewReplicated(client redis.UniversalClient, replicas int) delegation.Store {
	conn, err := redisconn.New(client, 0)
	if replicas < 0 {
		err = errs.Invalid("redis: the number of replicas is negative")
	}
	return &store{conn: conn, replicas: replicas, invalid: err}
}

type store struct {
	conn     *redisconn.Conn
	replicas int
	invalid  error // of the constructor's arguments; every call returns it
}

func do[T any](ctx context.Context, s *store, command redisconn.Command[T]) (none T, _ error) {
	if s.invalid != nil {
		return none, s.invalid
	}
	return redisconn.Do(ctx, s.conn, command)
}

func (s *store) Load(ctx context.Context, name string) ([]byte, error) {
	get := func(ctx context.Context, client redis.UniversalClient) ([]byte, error) {
		value, err := client.HGet(ctx, hashKey, name).Result()
		return []byte(value), err
	}
	return do(ctx, s, redisconn.Limited(s.conn, name, get))
}

func (s *store) LoadMany(ctx context.Context, names []string) ([][]byte, error) {
	return do(ctx, s, func(ctx context.Context, client redis.UniversalClient) ([][]byte, error) {
		values, err := client.HMGet(ctx, hashKey, names...).Result()
		records := make([][]byte, len(values))
		for i, value := range values {
			if value, ok := value.(string); ok {
				records[i] = []byte(value)
			}
		}
		return records, err
	})
}

func (s *store) List(ctx context.Context) ([]string, error) {
	return do(ctx, s, func(ctx context.Context, client redis.UniversalClient) ([]string, error) {
		return client.HKeys(ctx, hashKey).Result()
	})
}

// swap stores a revocation even when Redis is full. Redis refuses a script only if its
// first write could take memory, which the HDEL of a field that does not exist cannot.
var swap = redis.NewScript(`
local name, old, new = ARGV[1], ARGV[2], ARGV[3]
if (redis.call('HGET', KEYS[1], name) or '') ~= old then return 0 end
if #new <= #old then redis.call('HDEL', KEYS[1], '') end
redis.call('HSET', KEYS[1], name, new)
return 1`)

// Swap can report false after it has written, if go-redis resends a command whose
// reply was lost. That is harmless: the receiver then stores the same record again.
func (s *store) Swap(ctx context.Context, name string, old, next []byte) (bool, error) {
	return do(ctx, s, func(ctx context.Context, client redis.UniversalClient) (bool, error) {
		if s.replicas > 0 {
			return s.swapAndWait(ctx, client, name, old, next)
		}
		return swap.Run(ctx, client, []string{hashKey}, name, old, next).Bool()
	})
}

// swapAndWait sends the script and WAIT together, because WAIT covers only the writes of
// its own connection. Watch is how every kind of client lends one to the key's primary.
func (s *store) swapAndWait(
	ctx context.Context, client redis.UniversalClient, args ...any,
) (bool, error) {
	var swapped, waited *redis.Cmd
	err := client.Watch(ctx, func(tx *redis.Tx) error {
		pipe := tx.Pipeline()
		swapped = swap.Eval(ctx, pipe, []string{hashKey}, args...)
		waited = pipe.Do(ctx, "wait", s.replicas, replicaWait.Milliseconds())
		_, err := pipe.Exec(ctx)
		return err
	}, hashKey)
	if err != nil {
		return false, err
	}
	if copies, _ := waited.Int(); copies < s.replicas {
		return false, fmt.Errorf("only %d of %d replicas confirmed the write", copies, s.replicas)
	}
	return swapped.Bool()
}
