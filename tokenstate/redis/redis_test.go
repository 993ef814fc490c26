//go:build unix

package redis_test

import (
	"bytes"
	"context"
	"encoding/hex"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/tokenstate"
	"github.com/stepup-go/stepup/tokenstate/redis"
	"github.com/stepup-go/stepup/tokenstate/storetest"
)

var key = []byte("a sample key that guards nothing")

// server is a real Redis, and a client of it.
type server struct {
	*goredis.Client
	addr    string
	process *os.Process
}

func startRedis(t testing.TB) *server {
	started := rig.StartRedis(t)
	s := &server{goredis.NewClient(&goredis.Options{Addr: started.Addr}), started.Addr, started.Process}
	t.Cleanup(func() { s.Close() })
	return s
}

func open(t testing.TB, client goredis.UniversalClient, account string) *redis.Store {
	return rig.Must(redis.New(redis.Config{Client: client, EnvironmentID: "env", Account: account, Key: key}))(t)
}

func TestStoreKeepsTheContract(t *testing.T) {
	s := startRedis(t)
	storetest.Run(t, func(t *testing.T) (a, b tokenstate.Store) { return open(t, s, t.Name()), open(t, s, t.Name()) })
}

func TestStoreKeepsTheContractOnACluster(t *testing.T) {
	t.Parallel()
	cluster := goredis.NewClusterClient(&goredis.ClusterOptions{Addrs: []string{rig.StartRedisCluster(t).Addr}})
	defer cluster.Close()
	storetest.Run(t, func(t *testing.T) (a, b tokenstate.Store) {
		account := "}{" + t.Name()
		return open(t, cluster, account), open(t, cluster, account)
	})
}

func TestValuesAreSealedAndExpireWithWhatTheyHold(t *testing.T) {
	s, r, ctx := startRedis(t), rig.New(t), t.Context()
	r.Cfg.Store = open(t, s, "bot")
	c := r.Client()
	rig.OK(t, c.Elevate(ctx, stepup.ScopeCredentialLink))
	sealed := rig.Must(s.Get(ctx, stateKey).Result())(t)
	rig.Equal(t, strings.Contains(sealed, "eyJ") || strings.Contains(sealed, "credential"), false)
	rig.Equal(t, s.TTL(ctx, stateKey).Val().Round(time.Minute), 121*time.Minute)
	for _, name := range s.Keys(ctx, "*").Val() {
		if s.PTTL(ctx, name).Val() == -1 { // not -2, which is a turn released since it was listed
			t.Errorf("%s never expires", name)
		}
	}

	// A change to the tokens does not prolong the session's stay.
	rig.OK(t, s.Expire(ctx, stateKey, time.Hour).Err(), c.Elevate(ctx, stepup.ScopeCredentialLink))
	rig.OK(t, r.Cfg.Store.Update(ctx, func(state *tokenstate.State) error { state.Tokens = nil; return nil }))
	rig.Equal(t, s.TTL(ctx, stateKey).Val().Round(time.Minute), time.Hour)

	rig.OK(t, s.Set(ctx, "stepup:{env:other}:state", sealed, 0).Err())
	rig.Says(t, rig.Err(open(t, s, "other").Load(ctx)), "does not open")
	wrong := rig.Must(redis.New(redis.Config{Client: s, EnvironmentID: " ENV", Account: "bot", Key: bytes.ToUpper(key)}))(t)
	rig.Says(t, rig.Err(wrong.Load(ctx)), "same key")
}

// canned is a client that has one value, and no server.
type canned struct {
	goredis.UniversalClient
	value []byte
}

func (c canned) Get(context.Context, string) *goredis.StringCmd {
	return goredis.NewStringResult(string(c.value), nil)
}

func sample(t testing.TB) []byte {
	return rig.Must(hex.DecodeString(strings.TrimSpace(string(rig.Must(os.ReadFile("testdata/state-v1.hex"))(t)))))(t)
}

func TestStoredSampleOpens(t *testing.T) {
	state := rig.Must(open(t, canned{value: sample(t)}, "bot").Load(t.Context()))(t)
	rig.Equal(t, state.Session+" "+state.Login, "sample-session sample-login")
	rig.Equal(t, state.TOTPUsedUntil.Unix(), 1800000030)
	token, _ := state.Find("wallet:export", "export w1", time.Unix(1800000000, 0))
	rig.Equal(t, token.JWT == "sample-token" && token.SingleUse && token.For != "" && token.ExpiresAt.UnixMilli() == 1800000295000, true)

	rig.Says(t, rig.Err(open(t, canned{value: append([]byte{2}, sample(t)[1:]...)}, "bot").Load(t.Context())), "newer release")
}

func FuzzStoredValues(f *testing.F) {
	good := sample(f)
	f.Add(good)
	f.Fuzz(func(t *testing.T, value []byte) {
		_, err := open(t, canned{value: value}, "bot").Load(t.Context())
		rig.Equal(t, err == nil, bytes.Equal(value, good))
	})
}

func TestBadConfigurationIsNamed(t *testing.T) {
	for want, cfg := range map[string]redis.Config{
		"Client is nil": {EnvironmentID: "e", Account: "a", Key: key},
		"16 bytes":      {Client: canned{}, EnvironmentID: "e", Account: "a", Key: key[:16]},
		"Account":       {Client: canned{}, EnvironmentID: "e", Key: key},
		"too long":      {Client: canned{}, EnvironmentID: "e", Account: strings.Repeat("a", 255), Key: key},
		"Timeout":       {Client: canned{}, EnvironmentID: "e", Account: "a", Key: key, Timeout: -1},
	} {
		err := rig.Err(redis.New(cfg))
		rig.Says(t, err, want)
		rig.Is(t, err, stepup.ErrInvalidInput)
	}
	rig.Must(redis.New(redis.Config{Client: canned{}, EnvironmentID: "e", Account: strings.Repeat("a", 254), Key: key}))(t)
}

func TestCallsFailClearlyWhileRedisIsFrozenOrDown(t *testing.T) {
	t.Parallel()
	s, r := startRedis(t), rig.New(t)
	r.Cfg.Store = rig.Must(redis.New(redis.Config{Client: s, EnvironmentID: "env", Account: "bot", Key: key, Timeout: time.Second}))(t)
	c := r.Client()
	rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletExport))
	held, release, err := r.Cfg.Store.Lock(t.Context(), tokenstate.TurnSignIn)
	rig.OK(t, err, s.process.Signal(syscall.SIGSTOP))
	<-held.Done()
	rig.Is(t, context.Cause(held), tokenstate.ErrUnavailable)
	release()
	rig.Is(t, r.Export(t.Context(), c), tokenstate.ErrUnavailable)
	r.Count(rig.Export, 0)

	rig.OK(t, s.process.Signal(syscall.SIGCONT), r.Export(t.Context(), c), s.process.Kill())
	r.Prompted(1)
	rig.Must(s.process.Wait())(t)
	rig.Says(t, r.Export(t.Context(), c), "redis: the token store is unavailable")
}

// echo repeats each script, as go-redis does when a reply is lost, and lets
// something else happen in between.
type echo struct {
	goredis.UniversalClient
	between func()
}

func (e echo) EvalSha(ctx context.Context, sha string, keys []string, args ...any) *goredis.Cmd {
	e.UniversalClient.EvalSha(ctx, sha, keys, args...)
	e.between()
	return e.UniversalClient.EvalSha(ctx, sha, keys, args...)
}

func TestRepeatedCommandDoesNotRestoreATakenToken(t *testing.T) {
	s := startRedis(t)
	other, taken := open(t, s, "bot"), 0
	take := func() {
		rig.OK(t, other.Update(t.Context(), func(state *tokenstate.State) error {
			if _, ok := state.Take("s", "", time.Now()); ok {
				taken++
			}
			state.Login += "x"
			return nil
		}))
	}
	take()
	rig.OK(t, open(t, echo{s, take}, "bot").Update(t.Context(), func(state *tokenstate.State) error {
		state.Add(tokenstate.Token{JWT: "once", Scopes: []string{"s"}, SingleUse: true, ExpiresAt: time.Now().Add(time.Hour)}, time.Now())
		return nil
	}))
	take()
	rig.Equal(t, taken, 1)
}

func TestReplicasShareOneRefreshAndTheTOTPPeriod(t *testing.T) {
	s, r := startRedis(t), rig.New(t)
	_, secret := r.User.AddTOTP()
	replicas := make([]*stepup.Client, 4)
	for i := range replicas {
		r.Cfg.Store = open(t, s, "bot")
		replicas[i] = r.With(rig.Must(mfa.NewGenerator(secret))(t))
	}
	r.Advance(90 * time.Minute)
	rig.OK(t, rig.All(40, func(i int) error { return r.Sign(t.Context(), replicas[i%4]) })...)
	r.Count("POST refresh", 1)

	r.Advance(r.Now().Truncate(time.Minute).Add(61 * time.Second).Sub(r.Now())) // early in a period
	rig.OK(t, r.Export(t.Context(), replicas[0]))
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	rig.Is(t, r.Export(ctx, replicas[1]), context.DeadlineExceeded)
	r.Count(rig.TOTP, 1)
}
