//go:build unix

package redis_test

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend/redis"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
)

var key = []byte("a sample key that guards nothing")

func connect(t *testing.T, server *rig.Redis) *goredis.Client {
	client := goredis.NewClient(&goredis.Options{Addr: server.Addr})
	t.Cleanup(func() { client.Close() })
	return client
}

func open(t *testing.T, client goredis.UniversalClient) *redis.Store {
	return rig.Must(redis.New(redis.Config{Client: client, Key: key, Timeout: time.Minute}))(t)
}

func appendTo(ctx context.Context, s *redis.Store, key, more string) error {
	return s.Update(ctx, key, func(old []byte) ([]byte, time.Duration, error) {
		return []byte(string(old) + more), time.Minute, nil
	})
}

func remove(ctx context.Context, s *redis.Store, key string) error {
	return s.Update(ctx, key, func([]byte) ([]byte, time.Duration, error) { return nil, 0, nil })
}

func load(t *testing.T, s *redis.Store, key string) string {
	return string(rig.Must(s.Load(t.Context(), key))(t))
}

func updatesAreAtomic(t *testing.T, a, b *redis.Store) {
	rig.OK(t, rig.All(200, func(i int) error { return appendTo(t.Context(), []*redis.Store{a, b}[i%2], "count", "x") })...)
	rig.Equal(t, len(load(t, a, "count")), 200)
}

func TestReplicasLoseNoUpdate(t *testing.T) {
	server := rig.StartRedis(t)
	updatesAreAtomic(t, open(t, connect(t, server)), open(t, connect(t, server)))
}

func TestReplicasLoseNoUpdateOnACluster(t *testing.T) {
	server := rig.StartRedisCluster(t)
	cluster := goredis.NewClusterClient(&goredis.ClusterOptions{Addrs: []string{server.Addr}})
	defer cluster.Close()
	updatesAreAtomic(t, open(t, cluster), open(t, cluster))
}

// twice sends each script a second time, as go-redis does when a reply is lost.
type twice struct{}

func (twice) DialHook(next goredis.DialHook) goredis.DialHook { return next }

func (twice) ProcessPipelineHook(next goredis.ProcessPipelineHook) goredis.ProcessPipelineHook {
	return next
}

func (twice) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook {
	return func(ctx context.Context, cmd goredis.Cmder) error {
		if err := next(ctx, cmd); err != nil || !strings.HasPrefix(cmd.Name(), "eval") {
			return err
		}
		return next(ctx, cmd)
	}
}

func TestRepeatedCommandIsAppliedOnce(t *testing.T) {
	client := connect(t, rig.StartRedis(t))
	client.AddHook(twice{})
	s := open(t, client)
	rig.OK(t, appendTo(t.Context(), s, "a", "x"))
	rig.Equal(t, load(t, s, "a"), "x")
}

// scripts records the arguments of each script that has run.
type scripts struct {
	twice
	ran [][]any
}

func (s *scripts) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook {
	return func(ctx context.Context, cmd goredis.Cmder) error {
		err := next(ctx, cmd)
		if err == nil && strings.HasPrefix(cmd.Name(), "eval") {
			s.ran = append(s.ran, cmd.Args())
		}
		return err
	}
}

func TestLateCopyOfAWriteDoesNotBringBackWhatWasSpent(t *testing.T) {
	ctx, client, sent := t.Context(), connect(t, rig.StartRedis(t)), new(scripts)
	client.AddHook(sent)
	s := open(t, client)
	rig.OK(t, appendTo(ctx, s, "a", "approval"), remove(ctx, s, "a"))
	rig.OK(t, client.Del(ctx, client.Keys(ctx, "*:receipt:*").Val()...).Err()) // as when they expire
	rig.OK(t, client.Do(ctx, sent.ran[0]...).Err())
	rig.Equal(t, load(t, s, "a"), "")

	rig.OK(t, appendTo(ctx, s, "a", "next"))
	rig.Equal(t, load(t, s, "a"), "next")
}

func TestValuesAreSealedAndExpire(t *testing.T) {
	ctx, client := t.Context(), connect(t, rig.StartRedis(t))
	s := open(t, client)
	rig.OK(t, appendTo(ctx, s, "a", "secret"))
	for _, name := range client.Keys(ctx, "*").Val() {
		rig.Equal(t, client.TTL(ctx, name).Val() > 0, true)
		rig.Equal(t, strings.Contains(client.Get(ctx, name).Val(), "secret"), false)
	}
	sealed := client.Get(ctx, "stepup:backend:{a}").Val()
	for value, want := range map[string]string{sealed: "does not open", "\x01": "does not open", "\x02" + sealed[1:]: "newer release"} {
		rig.OK(t, client.Set(ctx, "stepup:backend:{b}", value, 0).Err())
		rig.Says(t, appendTo(ctx, s, "b", "x"), want)
	}
	otherKey := rig.Must(redis.New(redis.Config{Client: client, Key: make([]byte, 32)}))(t)
	rig.Says(t, rig.Err(otherKey.Load(ctx, "a")), "same key")

	refusal := errors.New("no")
	rig.Is(t, s.Update(ctx, "a", func([]byte) ([]byte, time.Duration, error) { return nil, 0, refusal }), refusal)
	rig.Equal(t, load(t, s, "a"), "secret")
	rig.OK(t, remove(ctx, s, "a"), remove(ctx, s, "never written"))
	rig.Equal(t, rig.Must(s.Load(ctx, "a"))(t) == nil, true)
	rig.Equal(t, client.TTL(ctx, "stepup:backend:{a}").Val() > 0, true)
	rig.Equal(t, client.Exists(ctx, "stepup:backend:{never written}").Val(), 0)
}

func TestStoredSampleOpens(t *testing.T) {
	client := connect(t, rig.StartRedis(t))
	sample := strings.TrimSpace(string(rig.Must(os.ReadFile("testdata/value-v1.hex"))(t)))
	rig.OK(t, client.Set(t.Context(), "stepup:backend:{sample}", rig.Must(hex.DecodeString(sample))(t), 0).Err())
	rig.Equal(t, load(t, open(t, client), "sample"), "a sample value")
}

func TestFrozenOrDeadRedisIsUnavailable(t *testing.T) {
	server := rig.StartRedis(t)
	client := connect(t, server)
	patient := open(t, client)
	hasty := rig.Must(redis.New(redis.Config{Client: client, Key: key, Timeout: 50 * time.Millisecond}))(t)
	rig.OK(t, appendTo(t.Context(), patient, "a", "x"), server.Process.Signal(syscall.SIGSTOP))
	for _, err := range rig.All(5, func(int) error { return appendTo(t.Context(), hasty, "a", "x") }) {
		rig.Is(t, err, tokenstate.ErrUnavailable)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	rig.Is(t, rig.Err(patient.Load(ctx, "a")), context.DeadlineExceeded)
	server.Kill()
	rig.Is(t, rig.Err(patient.Load(t.Context(), "a")), tokenstate.ErrUnavailable)
}

func TestConfigIsCheckedAndPrintsNoKey(t *testing.T) {
	client := goredis.NewClient(&goredis.Options{Addr: "localhost:0", Password: "sample"})
	defer client.Close()
	for _, cfg := range []redis.Config{{Key: key}, {Client: client, Key: key[:16]}, {Client: client, Key: key, Timeout: -1}} {
		rig.Is(t, rig.Err(redis.New(cfg)), stepup.ErrInvalidInput)
	}
	rig.Equal(t, fmt.Sprintf("%#v %+v", redis.Config{Client: client, Key: key}, open(t, client)), "redis.Config{Timeout: 0s} redis.Store")
}
