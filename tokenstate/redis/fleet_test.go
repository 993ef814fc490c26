//go:build unix

package redis_test

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"testing"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate/redis"
)

const otp = "042917"

// job is the work of one replica, which is this test binary run again.
type job struct {
	Redis, BaseURL, Environment, Email, Wallet string
	Calls                                      int
	Hang                                       bool // at the prompt, until it is killed
}

func TestMain(m *testing.M) {
	var j job
	if json.Unmarshal([]byte(os.Getenv("REDIS_TEST_REPLICA")), &j) != nil {
		os.Exit(m.Run())
	}
	if err := j.run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func (j job) run() error {
	store, err := redis.New(redis.Config{Client: goredis.NewClient(&goredis.Options{Addr: j.Redis}), EnvironmentID: "env", Account: "bot", Key: key})
	if err != nil {
		return err
	}
	ask := func(context.Context, stepup.CodeRequest) (string, error) { return otp, nil }
	c, err := stepup.New(stepup.Config{
		BaseURL: j.BaseURL, EnvironmentID: j.Environment, Store: store, Identity: reauth.EmailIdentity(j.Email, ask),
		Prompt: func(ctx context.Context, ch *stepup.Challenge) error {
			if j.Hang {
				fmt.Println("prompting")
				_, _ = io.Copy(io.Discard, os.Stdin)
			}
			return stepup.Auto(reauth.Email(ask))(ctx, ch)
		},
	})
	if err != nil {
		return err
	}
	const workers = 5
	return errors.Join(rig.All(workers, func(int) error {
		for range j.Calls / workers {
			if err := rig.Closed(c.OpenSigningRoom(context.Background(), stepup.SignRequest{WalletID: j.Wallet, Message: "m"})); err != nil {
				return err
			}
		}
		return nil
	})...)
}

type fleet struct {
	*rig.Rig
	redis *server
}

func newFleet(t testing.TB, singleUse bool) fleet {
	f := fleet{rig.New(t), startRedis(t)}
	f.Configure(stepuptest.Settings{OTP: otp})
	f.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, SingleUse: singleUse})
	return f
}

func (f fleet) replica(calls int, hang bool) *exec.Cmd {
	cmd := exec.CommandContext(f.T.Context(), os.Args[0])
	work := rig.Must(json.Marshal(job{f.redis.addr, f.BaseURL, f.EnvironmentID, f.User.Email, f.User.WalletID, calls, hang}))(f.T)
	cmd.Env, cmd.Stderr = append(os.Environ(), "GORACE=atexit_sleep_ms=0", "REDIS_TEST_REPLICA="+string(work)), os.Stderr
	return cmd
}

func (f fleet) run(replicas, callsEach int) error {
	return errors.Join(rig.All(replicas, func(int) error { return f.replica(callsEach, false).Run() })...)
}

func TestFourProcessesNeedOneProofForAThousandCalls(t *testing.T) {
	f := newFleet(t, false)
	rig.OK(t, f.run(4, 250))
	f.Count(rig.Sign, 1000)
	f.Count(rig.Verify, 1)
	f.Count("POST emailVerifications/signin", 1)
}

func TestNoSingleUseTokenServesTwoCalls(t *testing.T) {
	f := newFleet(t, true)
	// The replicas fight over a stock of tokens first, and then take turns to prove.
	f.Cfg.Store = open(t, f.redis, "bot")
	ch := rig.Must(f.Client().Check(t.Context(), stepup.ScopeWalletSign))(t)
	for range 40 {
		rig.OK(t, f.Answer(t.Context(), ch))
	}
	rig.OK(t, f.run(4, 250))
	tokens := map[string]bool{}
	for _, req := range f.Requests(rig.Sign) {
		tokens[req.TokenID] = true
	}
	rig.Equal(t, len(tokens), 1000)
	f.Count(rig.Sign, 1000)
	f.Count(rig.Verify, 1000)
}

func TestKillingTheProcessThatPromptsLeavesTheOthersWorking(t *testing.T) {
	t.Parallel()
	f := newFleet(t, false)
	victim := f.replica(5, true)
	defer rig.Must(victim.StdinPipe())(t).Close()
	out := bufio.NewReader(rig.Must(victim.StdoutPipe())(t))
	rig.OK(t, victim.Start())
	rig.Equal(t, rig.Must(out.ReadString('\n'))(t), "prompting\n")

	// While it lives it keeps the turn, well past one lease: each renewal shows as an event.
	rig.OK(t, f.redis.ConfigSet(t.Context(), "notify-keyspace-events", "Kg").Err())
	renewals := f.redis.Subscribe(t.Context(), "__keyspace@0__:stepup:{env:bot}:turn:prompt")
	defer renewals.Close()
	others := rig.Go(func() error { return f.run(3, 50) })
	for range 6 {
		rig.Equal(t, rig.Must(renewals.ReceiveMessage(t.Context()))(t).Payload, "expire")
	}
	f.Count(rig.Sign, 0)

	rig.OK(t, victim.Process.Kill(), <-others)
	rig.Says(t, victim.Wait(), "killed")
	f.Count(rig.Sign, 150)
	f.Count(rig.Verify, 1)
}
