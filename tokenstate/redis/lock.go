package redis

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/internal/redisconn"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// lease is how long a turn outlasts a replica that dies holding it.
	lease   = 3 * time.Second
	renewal = lease / 4
	// placeLease is how long a place in the queue outlasts a replica that dies waiting.
	placeLease = time.Second
	minPoll    = time.Millisecond
	maxPoll    = 100 * time.Millisecond
	// releaseWait is the longest that release waits for Redis to confirm it.
	releaseWait = 100 * time.Millisecond
)

// turnScript gives source the names of its keys and arguments. The key turn
// holds the holder's id, queue lists the waiters' ids in order of arrival, and
// expiries has the time on Redis's clock at which each waiter counts as dead.
func turnScript(source string) *redis.Script {
	return redis.NewScript(`
local turn, queue, expiries = KEYS[1], KEYS[2], KEYS[3]
local me, lease, placeLease = ARGV[1], ARGV[2], ARGV[3]
local function leaveQueue(id)
	redis.call('ZREM', queue, id)
	redis.call('ZREM', expiries, id)
end` + source)
}

// Each script is safe for go-redis to repeat.
var (
	// takeScript returns 0 if the caller has the turn. Otherwise it keeps the
	// caller's place in the queue, and returns how many replicas are ahead.
	takeScript = turnScript(`
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZADD', expiries, now + placeLease, me)
if not redis.call('ZSCORE', queue, me) then
	local last = redis.call('ZRANGE', queue, -1, -1, 'WITHSCORES')[2] or 0
	redis.call('ZADD', queue, last + 1, me)
end
for _, id in ipairs(redis.call('ZRANGE', queue, 0, -1)) do
	if tonumber(redis.call('ZSCORE', expiries, id) or 0) < now then leaveQueue(id) end
end
local holder, ahead = redis.call('GET', turn), redis.call('ZRANK', queue, me)
if holder == me or (not holder and ahead == 0) then
	leaveQueue(me)
	redis.call('SET', turn, me, 'PX', lease)
	return 0
end
redis.call('PEXPIRE', queue, placeLease)
redis.call('PEXPIRE', expiries, placeLease)
return ahead + (holder and 1 or 0)`)

	// renewScript returns 1 if the caller still has the turn.
	renewScript = turnScript(`
if redis.call('GET', turn) ~= me then return 0 end
return redis.call('PEXPIRE', turn, lease)`)

	// dropScript gives up the turn, or the place in the queue.
	dropScript = turnScript(`
leaveQueue(me)
if redis.call('GET', turn) ~= me then return 0 end
return redis.call('DEL', turn)`)
)

var (
	errTurnLost = redisconn.Unavailable(errors.New("the lock was lost because it could not be renewed"))
	errNoNumber = errors.New("a script's reply is not a number")
)

// Lock implements tokenstate.Store, with a lease that it renews until release.
//
// Stores get a turn in the order that they asked for it. A Store has one place
// in that queue at a time, and its own callers take that place in order, so
// busy replicas get equal shares however many callers each has.
// A replica that dies loses its turn after 3 seconds, or its place after one.
//
// The release function waits for Redis for at most 100 ms, and not at all once
// ctx has ended. Its command goes on in the background.
func (s *Store) Lock(ctx context.Context, t tokenstate.Turn) (context.Context, func(), error) {
	name := "turn:" + string(t)
	releaseLocal, err := s.local.Take(ctx, name)
	if err != nil {
		return nil, nil, err
	}
	key := s.prefix + name
	c := &claim{conn: s.conn, id: rand.Text(), keys: []string{key, key + ":queue", key + ":expiries"}}
	if err := c.acquire(ctx); err != nil {
		releaseLocal()
		return nil, nil, err
	}

	held, lose := context.WithCancelCause(ctx)
	renewing, stopRenewing := context.WithCancel(context.WithoutCancel(ctx))
	dropped := make(chan struct{})
	go func() {
		defer close(dropped)
		if !c.renew(renewing) {
			lose(errTurnLost)
			<-renewing.Done() // the holder may still be at work
		}
		c.drop(ctx)
	}()
	return held, sync.OnceFunc(func() {
		defer releaseLocal()
		lose(nil)
		stopRenewing()
		select {
		case <-dropped:
		case <-ctx.Done():
		case <-time.After(releaseWait):
		}
	}), nil
}

// claim is one caller's request for a turn, from joining the queue to release.
type claim struct {
	conn  *redisconn.Conn
	id    string
	keys  []string
	since time.Time // no later than the start of the present lease
}

func (c *claim) run(ctx context.Context, script *redis.Script) (int64, error) {
	args := []any{c.id, lease.Milliseconds(), placeLease.Milliseconds()}
	return redisconn.Do(ctx, c.conn, func(ctx context.Context, client redis.UniversalClient) (int64, error) {
		n, err := script.Run(ctx, client, c.keys, args...).Int64()
		if errors.Is(err, redis.Nil) { // or Do would return 0, which grants the turn
			err = errNoNumber
		}
		return n, err
	})
}

// acquire waits for the turn. If it fails, the claim is dropped in the
// background, after the command in flight, which may yet win the turn.
func (c *claim) acquire(ctx context.Context) error {
	result := make(chan error)
	go func() {
		err := c.poll(ctx)
		select {
		case result <- err:
			if err == nil {
				return
			}
		case <-ctx.Done():
		}
		c.drop(ctx)
	}()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// poll asks for the turn until it has it. It asks more often the nearer it is to
// the front, and the more recently the queue has moved.
func (c *claim) poll(ctx context.Context) error {
	var wasAhead int64
	var movedAt time.Time
	for {
		c.since = time.Now()
		ahead, err := c.run(context.WithoutCancel(ctx), takeScript)
		// After a slow reply the lease may be nearly over, and asking again renews it.
		if err != nil || ahead == 0 && time.Since(c.since) < lease/2 {
			return err
		}
		if ahead != wasAhead {
			wasAhead, movedAt = ahead, time.Now()
		}
		pause := time.Duration(ahead) * max(minPoll, time.Since(movedAt)/8)
		if err := retry.Sleep(ctx, min(pause, maxPoll)); err != nil {
			return err
		}
	}
}

// renew keeps the lease until ctx ends, and reports false as soon as another
// replica could have it.
func (c *claim) renew(ctx context.Context) bool {
	for retry.Sleep(ctx, renewal) == nil {
		asked := time.Now()
		inTime, cancel := context.WithDeadline(ctx, c.since.Add(lease))
		kept, err := c.run(inTime, renewScript)
		cancel()
		switch {
		case kept == 1:
			c.since = asked
		case ctx.Err() != nil:
			return true
		case err == nil || time.Since(c.since)+renewal >= lease:
			return false
		}
	}
	return true
}

// drop gives up the claim, even if ctx has ended. If that fails, its lease runs out.
func (c *claim) drop(ctx context.Context) {
	_, _ = c.run(context.WithoutCancel(ctx), dropScript)
}
