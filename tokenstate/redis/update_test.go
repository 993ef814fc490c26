//go:build unix

package redis_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
	"github.com/stepup-go/stepup/tokenstate/internal/poll"
)

const stateKey = "stepup:{env:bot}:state"

// trips is a go-redis hook that counts round trips.
type trips struct{ atomic.Int64 }

func (*trips) DialHook(next goredis.DialHook) goredis.DialHook { return next }

func (n *trips) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook {
	return func(ctx context.Context, cmd goredis.Cmder) error { n.Add(1); return next(ctx, cmd) }
}

func (n *trips) ProcessPipelineHook(next goredis.ProcessPipelineHook) goredis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []goredis.Cmder) error { n.Add(1); return next(ctx, cmds) }
}

func (n *trips) during(f func()) int64 {
	before := n.Load()
	f()
	return n.Load() - before
}

// settle waits for the release of a turn, which may go on behind a call.
func (s *server) settle(t testing.TB) {
	poll.Until(t, "the turn is free", func() bool { return s.Exists(t.Context(), turnKey).Val() == 0 })
}

// counted returns a store whose round trips are counted.
func (s *server) counted(t testing.TB) (tokenstate.Store, *trips) {
	client, n := goredis.NewClient(&goredis.Options{Addr: s.addr, PoolSize: 1}), new(trips)
	t.Cleanup(func() { client.Close() })
	client.AddHook(n)
	return open(t, client, "bot"), n
}

func put(ctx context.Context, store tokenstate.Store, state tokenstate.State) error {
	return store.Update(ctx, func(held *tokenstate.State) error { *held = state; return nil })
}

func TestUncontendedCallsTakeOneRoundTripEach(t *testing.T) {
	store, n := startRedis(t).counted(t)
	ctx := t.Context()
	rig.OK(t, put(ctx, store, tokenstate.State{Session: "warm-up"}))
	lock(t, store)()

	var release func()
	rig.Equal(t, n.during(func() { release = lock(t, store) }), 1)
	rig.Equal(t, n.during(release), 1)
	rig.Equal(t, n.during(func() { rig.Must(store.Load(ctx))(t) }), 1)
	for _, session := range []string{"after a read", "after a write", "after a write"} {
		rig.Equal(t, n.during(func() { rig.OK(t, put(ctx, store, tokenstate.State{Session: session})) }), 1)
	}
}

func TestUpdateNeverTrustsTheValueThatItRemembers(t *testing.T) {
	s, ctx := startRedis(t), t.Context()
	store, other := open(t, s, "bot"), open(t, s, "bot")
	for name, onStale := range map[string]func(*tokenstate.State) error{
		"fails":          func(*tokenstate.State) error { return errors.New("stale") },
		"alters nothing": func(*tokenstate.State) error { return nil },
		"writes":         func(state *tokenstate.State) error { state.Login = "stale"; return nil },
	} {
		for _, theirs := range []tokenstate.State{{Session: "theirs"}, {}} {
			rig.OK(t, put(ctx, store, tokenstate.State{Session: "stale"}), put(ctx, other, theirs))
			rig.OK(t, store.Update(ctx, func(state *tokenstate.State) error {
				if state.Session == "stale" {
					return onStale(state)
				}
				state.Login = name
				return nil
			}))
			got := rig.Must(other.Load(ctx))(t)
			rig.Equal(t, got.Session+"/"+got.Login, theirs.Session+"/"+name)
		}
	}
}

func TestTTLDoesNotDependOnTheLocalClock(t *testing.T) {
	s, ctx := startRedis(t), t.Context()
	for _, skew := range []time.Duration{-72 * time.Hour, 0, 72 * time.Hour} {
		rig.OK(t, s.Del(ctx, stateKey).Err())
		store, issued := open(t, s, "bot"), time.Now().Add(skew)
		lasting := func(life time.Duration) string {
			return rig.JWT(jwt.MapClaims{"iat": issued.Unix(), "exp": issued.Add(life).Unix()})
		}
		state := tokenstate.State{Session: lasting(2 * time.Hour), Login: "login"}
		expect := func(want time.Duration) {
			t.Helper()
			rig.OK(t, put(ctx, store, state))
			rig.Equal(t, s.TTL(ctx, stateKey).Val().Round(time.Minute), want)
		}
		expect(121 * time.Minute)
		state.Add(tokenstate.Token{JWT: lasting(time.Hour), ExpiresAt: issued.Add(time.Hour)}, issued)
		expect(121 * time.Minute)
		state.Add(tokenstate.Token{JWT: lasting(3 * time.Hour), ExpiresAt: issued.Add(3 * time.Hour)}, issued)
		expect(181 * time.Minute)
		state.Session = lasting(time.Hour) // the longer token is still held
		expect(181 * time.Minute)
		state = tokenstate.State{Login: "signed out"}
		expect(time.Hour)
	}
}

func TestWriteThatTimedOutDoesNotUndoASignOut(t *testing.T) {
	s := startRedis(t)
	other := open(t, s, "bot")
	rig.OK(t, put(t.Context(), other, tokenstate.State{Session: "loads the script"}), put(t.Context(), other, tokenstate.State{}))
	client := stalled{s, make(chan struct{}), make(chan struct{})}
	ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	rig.Is(t, put(ctx, open(t, client, "bot"), tokenstate.State{Session: "late", Login: "login"}), context.DeadlineExceeded)

	rig.OK(t, put(t.Context(), other, tokenstate.State{Login: "signed out"}))
	client.pass <- struct{}{}
	<-client.ran
	rig.Equal(t, rig.Must(other.Load(t.Context()))(t).Session, "")
}
