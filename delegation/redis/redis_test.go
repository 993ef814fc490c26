//go:build unix

// The tests that both stores must pass are in the package delegation.
package redis_test

import (
	"context"
	"syscall"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation/redis"
	"github.com/stepup-go/stepup/internal/rig"
)

func connect(t *testing.T, server *rig.Redis) *goredis.Client {
	client := goredis.NewClient(&goredis.Options{Addr: server.Addr, MaxRetries: -1})
	t.Cleanup(func() { client.Close() })
	return client
}

func TestARecordSurvivesACrashWithTheDocumentedSettings(t *testing.T) {
	settings := []string{"--dir", t.TempDir(), "--appendonly", "yes", "--appendfsync", "always"}
	server := rig.StartRedis(t, settings...)
	store, ctx := redis.New(connect(t, server)), t.Context()
	rig.Equal(t, rig.Must(store.Swap(ctx, "name", nil, []byte("record")))(t), true)
	server.Kill()
	// A server that is away must not look like one that has no record.
	rig.Says(t, rig.Err(store.Load(ctx, "name")), "redis: ")

	client := connect(t, rig.StartRedis(t, settings...))
	rig.Equal(t, string(rig.Must(redis.New(client).Load(ctx, "name"))(t)), "record")
	rig.Equal(t, client.HGet(ctx, "stepup:delegations", "name").Val(), "record")
	rig.Equal(t, client.TTL(ctx, "stepup:delegations").Val(), -1)
}

func TestAFullServerIsAnError(t *testing.T) {
	store := redis.New(connect(t, rig.StartRedis(t, "--maxmemory", "1", "--maxmemory-policy", "noeviction")))
	rig.Says(t, rig.Err(store.Swap(t.Context(), "name", nil, []byte("record"))), "OOM")
}

func TestAFrozenServerDoesNotOutlastTheDeadline(t *testing.T) {
	server := rig.StartRedis(t)
	client := goredis.NewClient(&goredis.Options{Addr: server.Addr, ReadTimeout: -1}) // it would wait for ever
	defer client.Close()
	rig.OK(t, client.Ping(t.Context()).Err(), server.Process.Signal(syscall.SIGSTOP))
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	var err error
	for err == nil { // the signal takes a moment to land
		_, err = redis.New(client).Load(ctx, "name")
	}
	rig.Is(t, err, context.DeadlineExceeded)
}

func TestANilClientIsInvalidInput(t *testing.T) {
	rig.Is(t, rig.Err(redis.New(nil).List(t.Context())), stepup.ErrInvalidInput)
}
