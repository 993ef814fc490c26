package redis

import (
	"context"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// lease is how long a turn outlasts a replica that dies holding it.
	lease   = 3 * time.Second
	renewal = lease / 4
	minPoll = 5 * time.Millisecond
	maxPoll = 100 * time.Millisecond
)

// Each script is safe for go-redis to repeat. ARGV is the holder and the lease.
var (
	take = redis.NewScript(`
if (redis.call('GET', KEYS[1]) or ARGV[1]) ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1`)
	extend = redis.NewScript(`
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
return redis.call('PEXPIRE', KEYS[1], ARGV[2])`)
	drop = redis.NewScript(`
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
return redis.call('DEL', KEYS[1])`)
)

var errTurnLost = fmt.Errorf("redis: %w: the turn could not be kept", tokenstate.ErrUnavailable)

// Lock implements tokenstate.Store, with a lease that it renews until release.
func (s *Store) Lock(ctx context.Context, t tokenstate.Turn) (context.Context, func(), error) {
	releaseLocal, err := s.turns.Take(ctx, "turn:"+string(t))
	if err != nil {
		return nil, nil, err
	}
	keys, holder := []string{s.prefix + "turn:" + string(t)}, rand.Text()
	run := func(ctx context.Context, script *redis.Script) (bool, error) {
		return s.run(ctx, script, keys, holder, lease.Milliseconds())
	}
	since, err := acquire(ctx, run)
	if err != nil {
		releaseLocal()
		return nil, nil, err
	}
	held, lose := context.WithCancelCause(ctx)
	keeping, stop := context.WithCancel(context.WithoutCancel(ctx))
	var keeper sync.WaitGroup
	keeper.Go(func() {
		if !keep(keeping, run, since) {
			lose(errTurnLost)
		}
	})
	return held, sync.OnceFunc(func() {
		stop()
		keeper.Wait()
		lose(nil)
		dropping, cancel := context.WithTimeout(context.WithoutCancel(ctx), renewal)
		defer cancel()
		_, _ = run(dropping, drop) // failing that, the lease runs out
		releaseLocal()
	}), nil
}

type runner func(context.Context, *redis.Script) (bool, error)

// acquire polls for the lease, and returns a time no later than its start.
func acquire(ctx context.Context, run runner) (time.Time, error) {
	for poll := minPoll; ; poll = min(2*poll, maxPoll) {
		asked := time.Now()
		if taken, err := run(ctx, take); taken || err != nil {
			return asked, err
		}
		if err := retry.Sleep(ctx, poll/2+mathrand.N(poll)); err != nil { //nolint:gosec // jitter
			return asked, err
		}
	}
}

// keep renews the lease until ctx ends, and reports false as soon as another
// replica could have it.
func keep(ctx context.Context, run runner, since time.Time) bool {
	for retry.Sleep(ctx, renewal) == nil {
		asked := time.Now()
		inTime, cancel := context.WithDeadline(ctx, since.Add(lease))
		kept, err := run(inTime, extend)
		cancel()
		switch {
		case kept:
			since = asked
		case ctx.Err() != nil:
			return true
		case err == nil || time.Since(since)+renewal >= lease:
			return false
		}
	}
	return true
}
