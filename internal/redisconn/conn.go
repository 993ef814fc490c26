// Package redisconn is what the three Redis stores share: sending a command within
// a deadline, a compare-and-swap that is made at most once, and the cipher.
package redisconn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/tokenstate"
)

const (
	defaultTimeout = 5 * time.Second
	// commandsPerKey is well below go-redis's smallest default pool, of 10 connections.
	commandsPerKey = 2
)

var errTimeout = Unavailable(errors.New("no answer within the store's timeout"))

// Unavailable returns the error of a store that cause keeps from working.
func Unavailable(cause error) error {
	return fmt.Errorf("redis: %w: %w", tokenstate.ErrUnavailable, cause)
}

// Conn is one store's use of the app's client.
type Conn struct {
	client  redis.UniversalClient
	timeout time.Duration
	perKey  queue.Turns
}

// New checks a store's settings. A timeout of zero means 5 seconds.
func New(client redis.UniversalClient, timeout time.Duration) (*Conn, error) {
	if guard.IsNil(client) {
		return nil, errs.Invalid("redis: the go-redis Client is nil")
	}
	if timeout < 0 {
		return nil, errs.Invalid("redis: Config.Timeout is negative")
	}
	return &Conn{client, cmp.Or(timeout, defaultTimeout), queue.Turns{Holders: commandsPerKey}}, nil
}

// WithTimeout bounds several commands together by the store's timeout.
func (c *Conn) WithTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, c.timeout, errTimeout)
}

// ContextErr is ctx.Err, except that the store's own timeout is ErrUnavailable.
func ContextErr(ctx context.Context) error {
	if errors.Is(context.Cause(ctx), errTimeout) {
		return errTimeout
	}
	return ctx.Err()
}

// Command sends something with the app's client, and returns the reply.
type Command[T any] func(context.Context, redis.UniversalClient) (T, error)

// Do runs command past the client's own cache, which could hide another replica's write.
// It returns when ctx ends or the timeout passes; by default go-redis heeds neither while
// it waits for a reply.
//
// A nil reply is no error. Any error but that of ctx wraps tokenstate.ErrUnavailable.
func Do[T any](ctx context.Context, c *Conn, command Command[T]) (none T, _ error) {
	ctx, cancel := c.WithTimeout(redis.WithoutCache(ctx))
	defer cancel()
	reply, err := guard.Go(ctx, "the client", func() (T, error) { return command(ctx, c.client) })
	switch {
	case err == nil:
		return reply, nil
	case errors.Is(err, redis.Nil):
		return none, nil
	case ctx.Err() != nil:
		return none, ContextErr(ctx)
	}
	return none, Unavailable(err)
}

// Limited makes command wait while others of the same key are running, so that one
// key's callers cannot take all of the client's connections. A command counts until it
// gives its connection back, even if its caller has left, or else until the timeout.
func Limited[T any](c *Conn, key string, command Command[T]) Command[T] {
	return func(ctx context.Context, client redis.UniversalClient) (none T, _ error) {
		release, err := c.perKey.Take(ctx, key)
		if err != nil {
			return none, ContextErr(ctx)
		}
		defer release()
		defer time.AfterFunc(c.timeout, release).Stop()
		return command(ctx, client)
	}
}

// Get is the command that reads key. Its value is nil only if there is no such key.
func Get(key string) Command[[]byte] {
	return func(ctx context.Context, client redis.UniversalClient) ([]byte, error) {
		value, err := client.Get(ctx, key).Result()
		return []byte(value), err
	}
}
