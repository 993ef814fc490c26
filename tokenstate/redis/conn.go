package redis

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/tokenstate"
)

var errUnexpectedReply = fmt.Errorf("redis: %w: unexpected reply", tokenstate.ErrUnavailable)

// conn sends commands, and returns when the context ends or the timeout passes.
// By default go-redis heeds neither while it waits for a reply.
type conn struct {
	client  redis.UniversalClient
	timeout time.Duration
}

// get returns a key's value, which is nil only if there is no such key.
func (c conn) get(ctx context.Context, key string) ([]byte, error) {
	reply, err := c.send(ctx, func(ctx context.Context) (any, error) {
		return c.client.Get(ctx, key).Result()
	})
	if value, ok := reply.(string); ok {
		return []byte(value), nil
	}
	return nil, err
}

// run returns a script's reply: an int64, a string or nil.
func (c conn) run(ctx context.Context, script *redis.Script, keys []string, args ...any) (any, error) {
	return c.send(ctx, func(ctx context.Context) (any, error) {
		return script.Run(ctx, c.client, keys, args...).Result()
	})
}

func (c conn) send(ctx context.Context, command func(context.Context) (any, error)) (any, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	bounded, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	var reply any
	done := make(chan error, 1)
	go func() {
		var err error
		reply, err = command(bounded)
		done <- err
	}()
	var err error
	select {
	case err = <-done:
		if err == nil {
			return reply, nil
		} else if errors.Is(err, redis.Nil) {
			return nil, nil
		}
	case <-bounded.Done():
		err = fmt.Errorf("no answer within %v", c.timeout)
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return nil, fmt.Errorf("redis: %w: %w", tokenstate.ErrUnavailable, err)
}
