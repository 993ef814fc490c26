//go:build unix

// The tests that both stores must pass are in the package delegation.
package redis_test

import (
	"context"
	"fmt"
	"net"
	"syscall"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/delegation/redis"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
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
	rig.Is(t, rig.Err(store.Load(ctx, "name")), tokenstate.ErrUnavailable)

	client := connect(t, rig.StartRedis(t, settings...))
	rig.Equal(t, string(rig.Must(redis.New(client).Load(ctx, "name"))(t)), "record")
	rig.Equal(t, client.HGet(ctx, "stepup:delegations", "name").Val(), "record")
	rig.Equal(t, client.TTL(ctx, "stepup:delegations").Val(), -1)
}

func TestAFullServerTakesOnlyWhatNeedsNoMoreRoom(t *testing.T) {
	client, ctx := connect(t, rig.StartRedis(t)), t.Context()
	store := redis.New(client)
	rig.Must(store.Swap(ctx, "name", nil, []byte("a delegation")))(t)
	rig.OK(t, client.ConfigSet(ctx, "maxmemory", "1").Err())
	rig.Says(t, rig.Err(store.Swap(ctx, "other", nil, []byte("record"))), "OOM")
	rig.Equal(t, rig.Must(store.Swap(ctx, "name", []byte("a delegation"), []byte("revoked")))(t), true)
	rig.Equal(t, string(rig.Must(store.Load(ctx, "name"))(t)), "revoked")
}

// startPair returns a primary, and its replica once that is in step.
func startPair(t *testing.T) (primary, replica *goredis.Client) {
	server := rig.StartRedis(t, "--repl-diskless-sync-delay", "0")
	host, port, _ := net.SplitHostPort(server.Addr)
	primary, replica = connect(t, server), connect(t, rig.StartRedis(t, "--replicaof", host, port))
	rig.OK(t, primary.Set(t.Context(), "warm-up", "", 0).Err())
	rig.Equal(t, rig.Must(primary.Wait(t.Context(), 1, 30*time.Second).Result())(t), 1)
	return primary, replica
}

func TestAFailoverLosesNoAcknowledgedWrite(t *testing.T) {
	primary, replica := startPair(t)
	store, ctx := redis.NewReplicated(primary, 1), t.Context()
	const writers, each = 10, 30
	acknowledged := make([]int, writers)
	name := func(writer, n int) string { return fmt.Sprint(writer, "-", n) }
	failures := rig.All(writers, func(i int) error {
		// Only the promotion ends a writer, or else the limit, which fails the test.
		for ; acknowledged[i] < 100*each; acknowledged[i]++ {
			if i == 0 && acknowledged[i] == each {
				rig.OK(t, replica.Do(ctx, "replicaof", "no", "one").Err())
			}
			if _, err := store.Swap(ctx, name(i, acknowledged[i]), nil, []byte("record")); err != nil {
				return err
			}
		}
		return nil
	})
	rig.Equal(t, acknowledged[0], each)
	for i, err := range failures {
		rig.Is(t, err, tokenstate.ErrUnavailable)
		for n := range acknowledged[i] {
			rig.Equal(t, string(rig.Must(redis.New(replica).Load(ctx, name(i, n)))(t)), "record")
		}
	}
}

// A repeated webhook finds its record on the primary, and stores it again unchanged.
func TestAnUnchangedRecordWaitsForTheReplicaToo(t *testing.T) {
	primary, replica := startPair(t)
	store, ctx, record := redis.NewReplicated(primary, 1), t.Context(), []byte("record")
	rig.Equal(t, rig.Must(store.Swap(ctx, "name", nil, record))(t), true)
	rig.Equal(t, rig.Must(store.Swap(ctx, "name", nil, record))(t), false)
	rig.OK(t, replica.Do(ctx, "client", "pause", time.Minute.Milliseconds(), "write").Err())
	rig.Says(t, rig.Err(store.Swap(ctx, "name", record, record)), "0 of 1 replicas")
	rig.OK(t, replica.ClientUnpause(ctx).Err())
	rig.Equal(t, rig.Must(store.Swap(ctx, "name", record, record))(t), true)
}

func TestAClusterIsAskedForItsReplicas(t *testing.T) {
	cluster := goredis.NewClusterClient(&goredis.ClusterOptions{Addrs: []string{rig.StartRedisCluster(t).Addr}})
	defer cluster.Close()
	rig.Says(t, rig.Err(redis.NewReplicated(cluster, 1).Swap(t.Context(), "name", nil, []byte("record"))), "0 of 1 replicas")
	rig.Equal(t, string(rig.Must(redis.New(cluster).Load(t.Context(), "name"))(t)), "record")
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

func TestBadArgumentsAreInvalidInput(t *testing.T) {
	for _, store := range []delegation.Store{
		redis.New(nil), redis.New((*goredis.Client)(nil)), redis.NewReplicated(new(goredis.Client), -1),
	} {
		rig.Is(t, rig.Err(store.List(t.Context())), stepup.ErrInvalidInput)
		rig.Is(t, rig.Err(store.Load(t.Context(), "name")), stepup.ErrInvalidInput)
	}
}
