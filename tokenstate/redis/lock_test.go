//go:build unix

package redis_test

import (
	"context"
	"fmt"
	"syscall"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
	"github.com/stepup-go/stepup/tokenstate/internal/poll"
)

const (
	turnKey  = "stepup:{env:bot}:turn:prompt"
	queueKey = turnKey + ":queue"
)

func (s *server) awaitWaiters(t *testing.T, n int) {
	t.Helper()
	poll.Until(t, fmt.Sprint(n, " replicas wait"), func() bool { return s.ZCard(t.Context(), queueKey).Val() == int64(n) })
}

func (s *server) freeze(t *testing.T) (thaw func()) {
	rig.OK(t, s.process.Signal(syscall.SIGSTOP))
	return func() { rig.OK(t, s.process.Signal(syscall.SIGCONT)) }
}

func lock(t testing.TB, store tokenstate.Store) (release func()) {
	t.Helper()
	_, release, err := store.Lock(t.Context(), tokenstate.TurnPrompt)
	rig.OK(t, err)
	t.Cleanup(release)
	return release
}

// inTurn asks for the turn in the background, and runs f when it has it.
func inTurn(ctx context.Context, store tokenstate.Store, f func()) <-chan error {
	return rig.Go(func() error {
		_, release, err := store.Lock(ctx, tokenstate.TurnPrompt)
		if err == nil {
			defer release()
			f()
		}
		return err
	})
}

func TestReplicasGetATurnInTheOrderThatTheyAsked(t *testing.T) {
	s := startRedis(t)
	for name, client := range map[string]goredis.UniversalClient{"plain": s, "each command repeated": echo{s, func() {}}} {
		t.Run(name, func(t *testing.T) {
			holder, order := open(t, client, "bot"), make(chan int, 7)
			release := lock(t, holder)
			var done []<-chan error
			for i := range 6 {
				done = append(done, inTurn(t.Context(), open(t, client, "bot"), func() { order <- i }))
				s.awaitWaiters(t, i+1)
			}
			// The holder's own next caller does not get to go first.
			done = append(done, inTurn(t.Context(), holder, func() { order <- 6 }))
			release()
			for i := range done {
				rig.OK(t, <-done[i])
				rig.Equal(t, <-order, i)
			}
			poll.Until(t, "no key is left", func() bool { return s.DBSize(t.Context()).Val() == 0 })
		})
	}
}

func TestWaiterThatGivesUpLeavesTheQueue(t *testing.T) {
	s := startRedis(t)
	defer lock(t, open(t, s, "bot"))()
	rig.OK(t, s.ConfigSet(t.Context(), "notify-keyspace-events", "Kgx").Err())
	events := s.Subscribe(t.Context(), "__keyspace@0__:"+queueKey)
	defer events.Close()
	rig.Must(events.Receive(t.Context()))(t)

	ctx, cancel := context.WithCancel(t.Context())
	done := inTurn(ctx, open(t, s, "bot"), func() {})
	s.awaitWaiters(t, 1)
	cancel()
	rig.Is(t, <-done, context.Canceled)
	event := "expire" // each poll sets the TTL
	for event == "expire" {
		event = rig.Must(events.ReceiveMessage(t.Context()))(t).Payload
	}
	rig.Equal(t, event, "del") // and not "expired"
}

func TestWaiterThatDiesLosesItsPlace(t *testing.T) {
	t.Parallel()
	s := startRedis(t)
	release := lock(t, open(t, s, "bot"))
	dying := goredis.NewClient(&goredis.Options{Addr: s.addr})
	dead := inTurn(t.Context(), open(t, dying, "bot"), func() {})
	s.awaitWaiters(t, 1)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	next := inTurn(ctx, open(t, s, "bot"), func() {})
	s.awaitWaiters(t, 2)
	for _, name := range []string{queueKey, turnKey + ":expiries"} {
		rig.Equal(t, s.PTTL(ctx, name).Val() > 0, true)
	}
	rig.OK(t, dying.Close())
	rig.Is(t, <-dead, tokenstate.ErrUnavailable)
	release()
	rig.OK(t, <-next)
}

func TestTurnExcludesAReplicaOfTheFirstRelease(t *testing.T) {
	s, ctx := startRedis(t), t.Context()
	rig.OK(t, s.Set(ctx, turnKey, "their id", time.Minute).Err())
	done := inTurn(ctx, open(t, s, "bot"), func() {
		rig.Equal(t, s.SetNX(ctx, turnKey, "their id", time.Minute).Val(), false)
	})
	s.awaitWaiters(t, 1)
	rig.OK(t, s.Del(ctx, turnKey).Err(), <-done)
}

// stalled is a client whose scripts wait, whatever their context says, until
// the test lets each one through.
type stalled struct {
	goredis.UniversalClient
	pass chan struct{}
	ran  chan struct{}
}

func (c stalled) EvalSha(ctx context.Context, sha string, keys []string, args ...any) *goredis.Cmd {
	<-c.pass
	defer func() { c.ran <- struct{}{} }()
	return c.UniversalClient.EvalSha(context.WithoutCancel(ctx), sha, keys, args...)
}

func TestTurnThatIsWonTooLateIsGivenBack(t *testing.T) {
	s := startRedis(t)
	lock(t, open(t, s, "bot"))() // loads the scripts
	client := stalled{s, make(chan struct{}), make(chan struct{})}
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	rig.Is(t, <-inTurn(ctx, open(t, client, "bot"), func() {}), context.DeadlineExceeded)
	for _, held := range []int64{1, 0} {
		client.pass <- struct{}{}
		<-client.ran
		rig.Equal(t, s.Exists(t.Context(), turnKey).Val(), held)
	}
}

func TestReleaseDoesNotWaitForAFrozenRedis(t *testing.T) {
	t.Parallel()
	s := startRedis(t)
	store := open(t, s, "bot")
	ctx, cancel := context.WithCancel(t.Context())
	_, release, err := store.Lock(ctx, tokenstate.TurnPrompt)
	rig.OK(t, err)
	thaw := s.freeze(t)
	cancel()
	start := time.Now()
	release()
	if took := time.Since(start); took > 500*time.Millisecond {
		t.Errorf("release took %v", took)
	}
	thaw()
	lock(t, store)()
}
