// These tests drive the three stores, to see that each gets what this package promises.
package redisconn_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	backendredis "github.com/stepup-go/stepup/backend/redis"
	delegationredis "github.com/stepup-go/stepup/delegation/redis"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
	stateredis "github.com/stepup-go/stepup/tokenstate/redis"
)

var secret = []byte("a sample key that guards nothing")

// store is one of the stores, as a place for named texts.
type store struct {
	load   func(ctx context.Context, name string) (string, error)
	update func(ctx context.Context, name string, change func(string) string) error
}

func (s store) add(t *testing.T, more string) error {
	return s.update(t.Context(), "a", func(old string) string { return old + more })
}

func (s store) set(t *testing.T, value string) error {
	return s.update(t.Context(), "a", func(string) string { return value })
}

func (s store) get(t *testing.T) string { return rig.Must(s.load(t.Context(), "a"))(t) }

type opener func(*testing.T, redis.UniversalClient) store

func openBackend(t *testing.T, client redis.UniversalClient) store {
	s := rig.Must(backendredis.New(backendredis.Config{Client: client, Key: secret}))(t)
	return store{
		func(ctx context.Context, name string) (string, error) {
			value, err := s.Load(ctx, name)
			return string(value), err
		},
		func(ctx context.Context, name string, change func(string) string) error {
			return s.Update(ctx, name, func(old []byte) ([]byte, time.Duration, error) {
				return []byte(change(string(old))), time.Hour, nil
			})
		},
	}
}

func openState(t *testing.T, client redis.UniversalClient) store {
	accounts := map[string]*stateredis.Store{}
	for _, name := range []string{"a", "b"} {
		cfg := stateredis.Config{Client: client, EnvironmentID: "env", Account: name, Key: secret}
		accounts[name] = rig.Must(stateredis.New(cfg))(t)
	}
	return store{
		func(ctx context.Context, name string) (string, error) {
			state, err := accounts[name].Load(ctx)
			return state.Session, err
		},
		func(ctx context.Context, name string, change func(string) string) error {
			return accounts[name].Update(ctx, func(state *tokenstate.State) error {
				state.Session, state.Login = change(state.Session), "login"
				return nil
			})
		},
	}
}

func openDelegations(_ *testing.T, client redis.UniversalClient) store {
	s := delegationredis.New(client)
	return store{
		func(ctx context.Context, name string) (string, error) {
			value, err := s.Load(ctx, name)
			return string(value), err
		},
		func(ctx context.Context, name string, change func(string) string) error {
			old, err := s.Load(ctx, name)
			if err != nil {
				return err
			}
			return rig.Err(s.Swap(ctx, name, old, []byte(change(string(old)))))
		},
	}
}

var (
	sealedStores = map[string]opener{"backend": openBackend, "tokenstate": openState}
	allStores    = map[string]opener{"backend": openBackend, "tokenstate": openState, "delegation": openDelegations}
)

func connect(t *testing.T, options redis.Options) *redis.Client {
	client := redis.NewClient(&options)
	t.Cleanup(func() { client.Close() })
	return client
}

// onRedis runs test for each store, with a client of an empty server.
func onRedis(t *testing.T, stores map[string]opener, test func(*testing.T, opener, *redis.Client)) {
	for name, open := range stores {
		t.Run(name, func(t *testing.T) { test(t, open, connect(t, redis.Options{Addr: rig.StartRedis(t).Addr})) })
	}
}

func TestAWriteWhoseReplyIsLostIsMadeAtMostOnce(t *testing.T) {
	onRedis(t, sealedStores, func(t *testing.T, open opener, admin *redis.Client) {
		ctx, network := t.Context(), new(rig.LossyNetwork)
		lossy := connect(t, redis.Options{Addr: admin.Options().Addr, Dialer: network.Dial})
		for _, c := range []struct {
			spent bool   // by another replica, before the write is resent
			evict string // a pattern of keys, after that
			want  string
			err   error
		}{
			{false, "", "approval", nil},
			{false, "*receipt*", "approval", nil},
			{false, "*", "", tokenstate.ErrUnavailable},
			{true, "", "", nil},
			{true, "*receipt*", "", tokenstate.ErrUnavailable},
			{true, "*", "", tokenstate.ErrUnavailable},
		} {
			for variant := range 4 {
				keyExists, scriptIsLost := variant&1 != 0, variant&2 != 0
				t.Run(fmt.Sprint(c.spent, c.evict, keyExists, scriptIsLost), func(t *testing.T) {
					rig.OK(t, admin.FlushAll(ctx).Err())
					s, other := open(t, lossy), open(t, admin)
					if keyExists {
						rig.OK(t, other.set(t, "earlier"), other.set(t, ""))
					}
					var failures []error
					network.LoseNextReply(func() {
						if c.spent {
							failures = append(failures, other.set(t, ""))
						}
						for _, key := range admin.Keys(ctx, c.evict).Val() {
							failures = append(failures, admin.Del(ctx, key).Err())
						}
						if scriptIsLost {
							failures = append(failures, admin.ScriptFlush(ctx).Err())
						}
					})
					rig.Is(t, s.add(t, "approval"), c.err)
					rig.OK(t, failures...)
					rig.Equal(t, other.get(t), c.want)
				})
			}
		}
	})
}

func TestEveryKindOfClientLosesNoUpdate(t *testing.T) {
	onRedis(t, sealedStores, func(t *testing.T, open opener, client *redis.Client) {
		ring := redis.NewRing(&redis.RingOptions{Addrs: map[string]string{"one": client.Options().Addr}})
		defer ring.Close()
		for _, kind := range []redis.UniversalClient{
			client, ring, rig.Must(client.AutoPipeline())(t), rig.Must(client.AsyncAutoPipeline())(t),
		} {
			rig.OK(t, client.FlushAll(t.Context()).Err(), client.ScriptFlush(t.Context()).Err())
			replicas := []store{open(t, kind), open(t, kind)}
			rig.OK(t, rig.All(20, func(i int) error { return replicas[i%2].add(t, "x") })...)
			rig.Equal(t, len(replicas[0].get(t)), 20)
		}
	})
}

func TestAFullRedisTakesOnlyWhatNeedsNoMoreRoom(t *testing.T) {
	onRedis(t, allStores, func(t *testing.T, open opener, client *redis.Client) {
		s := open(t, client)
		rig.OK(t, s.set(t, "two tokens"), client.ConfigSet(t.Context(), "maxmemory", "1").Err())
		rig.Is(t, s.add(t, " and more"), tokenstate.ErrUnavailable)
		rig.Equal(t, s.get(t), "two tokens")
		for _, value := range []string{"a token", "", ""} {
			rig.OK(t, s.set(t, value))
			rig.Equal(t, s.get(t), value)
		}
	})
}

func TestASignOutSucceedsWhenRedisIsFull(t *testing.T) {
	for _, stored := range []bool{true, false} {
		r, ctx := rig.New(t), t.Context()
		client := connect(t, redis.Options{Addr: rig.StartRedis(t).Addr})
		cfg := stateredis.Config{Client: client, EnvironmentID: "env", Account: "a", Key: secret}
		r.Cfg.Store = rig.Must(stateredis.New(cfg))(t)
		c := r.Client()
		rig.OK(t, r.Sign(ctx, c))
		if !stored {
			rig.OK(t, client.FlushAll(ctx).Err())
		}
		rig.OK(t, client.ConfigSet(ctx, "maxmemory", "1").Err(), c.SignOut(ctx))
		rig.Equal(t, rig.Must(r.Cfg.Store.Load(ctx))(t).Session, "")
	}
}

func TestReadsGoPastTheClientSideCache(t *testing.T) {
	onRedis(t, allStores, func(t *testing.T, open opener, plain *redis.Client) {
		caching := connect(t, redis.Options{
			Addr: plain.Options().Addr, Protocol: 3,
			ClientSideCacheConfig: &redis.ClientSideCacheConfig{DrainInterval: time.Hour},
		})
		writer, reader := open(t, plain), open(t, caching)
		for i := range 20 {
			rig.OK(t, writer.set(t, fmt.Sprint(i)))
			rig.Equal(t, rig.Must(reader.load(redis.WithCache(t.Context()), "a"))(t), fmt.Sprint(i))
		}
	})
}

// fake is a client with no server. Its hook answers every command.
func fake(t *testing.T, answer redis.ProcessHook) *redis.Client {
	client := connect(t, redis.Options{Addr: "127.0.0.1:0"})
	client.AddHook(answering(answer))
	return client
}

type answering redis.ProcessHook

func (answering) DialHook(next redis.DialHook) redis.DialHook { return next }

func (a answering) ProcessHook(redis.ProcessHook) redis.ProcessHook { return redis.ProcessHook(a) }

func (answering) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func TestOneKeysCallersLeaveConnectionsForOthers(t *testing.T) {
	for name, open := range allStores {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				// Commands keep one of four connections until the flood ends, except those for b.
				pool, ended := make(chan struct{}, 4), make(chan struct{})
				s := open(t, fake(t, func(_ context.Context, cmd redis.Cmder) error {
					pool <- struct{}{}
					defer func() { <-pool }()
					if text := fmt.Sprint(cmd.Args()); !strings.Contains(text, "b}") && !strings.HasSuffix(text, " b]") {
						<-ended
					}
					return redis.Nil
				}))
				var flood sync.WaitGroup
				defer flood.Wait()
				defer close(ended)
				for range 3 { // each wave gives up, but its commands go on
					ctx, cancel := context.WithTimeout(t.Context(), time.Second)
					defer cancel()
					for range 100 {
						flood.Go(func() { rig.Is(t, rig.Err(s.load(ctx, "a")), context.DeadlineExceeded) })
					}
					synctest.Wait()
					rig.OK(t, rig.Err(s.load(ctx, "b")))
					flood.Wait()
				}
			})
		})
	}
}

func TestCommandsThatNeverReturnBlockTheirKeyOnlyUntilTheTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		s := openBackend(t, fake(t, func(context.Context, redis.Cmder) error {
			if time.Since(began) == 0 {
				<-t.Context().Done()
			}
			return redis.Nil
		}))
		for _, err := range rig.All(2, func(int) error { return rig.Err(s.load(t.Context(), "a")) }) {
			rig.Is(t, err, tokenstate.ErrUnavailable)
			rig.Equal(t, errors.Is(err, context.DeadlineExceeded), false)
		}
		rig.Equal(t, s.get(t), "")
	})
}

func TestAPanicInAHookIsAnErrorWithoutItsValue(t *testing.T) {
	client := fake(t, func(context.Context, redis.Cmder) error { panic("a password") })
	cfg := stateredis.Config{Client: client, EnvironmentID: "env", Account: "a", Key: secret}
	_, _, err := rig.Must(stateredis.New(cfg))(t).Lock(t.Context(), tokenstate.TurnPrompt)
	failures := []error{err}
	for _, open := range allStores {
		failures = append(failures, open(t, client).add(t, "x"))
	}
	for _, err := range failures {
		rig.Says(t, err, "panicked")
		rig.Equal(t, strings.Contains(fmt.Sprint(err), "password"), false)
	}
}

func TestANilClientIsInvalidInput(t *testing.T) {
	for _, client := range []redis.UniversalClient{nil, (*redis.Client)(nil), (*redis.ClusterClient)(nil)} {
		cfg := stateredis.Config{Client: client, EnvironmentID: "env", Account: "a", Key: secret}
		rig.Is(t, rig.Err(stateredis.New(cfg)), stepup.ErrInvalidInput)
		rig.Is(t, rig.Err(backendredis.New(backendredis.Config{Client: client, Key: secret})), stepup.ErrInvalidInput)
		rig.Is(t, openDelegations(t, client).add(t, "x"), stepup.ErrInvalidInput)
	}
}
