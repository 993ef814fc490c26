//go:build linux || darwin

package node_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc/node"
)

func TestMain(m *testing.M) {
	if dir := os.Getenv("STEPUP_TEST_PARENT"); dir != "" {
		beAParent(dir)
	}
	goleak.VerifyTestMain(m)
}

// beAParent prints the pid of a child that is stuck, and waits to be killed.
func beAParent(dir string) {
	party, err := node.Start(context.Background(), node.Config{Dir: dir, Relay: relay})
	if err != nil {
		panic(err)
	}
	pid, _ := act(context.Background(), party, "freeze")
	fmt.Println(pid)
	time.Sleep(time.Hour)
}

// eventually waits for something in another process, which sends no signal of it.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for poll, limit := time.Tick(5*time.Millisecond), time.After(time.Minute); !done(); {
		select {
		case <-poll:
		case <-limit:
			t.Fatal("gave up waiting until " + what)
		}
	}
}

func gone(pid int) bool {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return syscall.Kill(pid, 0) != nil || strings.Contains(string(stat), ") Z ") // an orphan may never be reaped
}

// hold starts a job that stays in the child until the act "release".
func hold(ctx context.Context, t *testing.T, party *node.Party) <-chan error {
	before := ask(t, party).Held
	done := rig.Go(func() error { return rig.Err(act(ctx, party, "hold")) })
	eventually(t, "the job arrives", func() bool { return ask(t, party).Held > before })
	return done
}

func TestJobsRunAtOnceAndEachGetsItsOwnResult(t *testing.T) {
	party := start(t, install(t))
	const count = 100
	padding := strings.Repeat("x", 70_000) // more than a pipe holds
	rig.OK(t, rig.All(count, func(i int) error {
		id, err := party.ExportID(t.Context(), job(`{"act":"meet","count":%d,"value":"%d","pad":%q}`, count, i, padding))
		rig.Equal(t, id, strconv.Itoa(i))
		return err
	})...)
}

func TestACancelledJobReturnsAndLeavesTheOthersRunning(t *testing.T) {
	party := start(t, install(t))
	pid := ask(t, party).PID
	ctx, cancel := context.WithCancel(t.Context())
	cancelled, other := hold(ctx, t, party), hold(t.Context(), t, party)
	cancel()
	rig.Is(t, <-cancelled, context.Canceled)
	rig.Is(t, rig.Err(act(ctx, party, "crash")), context.Canceled) // and it is not sent

	rig.OK(t, rig.Err(act(t.Context(), party, "release")), <-other)
	rig.Equal(t, ask(t, party).PID, pid)
}

func TestAnAbandonedJobThatHangsEndsWithItsProcess(t *testing.T) {
	party := start(t, install(t))
	party.SetAbandonedJobLimit(0)
	old := ask(t, party).PID
	first, cancelFirst := context.WithCancel(t.Context())
	second, cancelSecond := context.WithCancel(t.Context())
	abandoned, other := hold(first, t, party), hold(second, t, party)
	cancelFirst()
	rig.Is(t, <-abandoned, context.Canceled)

	eventually(t, "new jobs go to a new process", func() bool { return ask(t, party).PID != old })
	rig.Equal(t, gone(old), false)
	cancelSecond()
	rig.Is(t, <-other, context.Canceled)
	eventually(t, "the old process ends", func() bool { return gone(old) })
}

func TestAFrozenChildOutlastsNoDeadlineAndIsReplaced(t *testing.T) {
	party := start(t, install(t))
	party.SetAbandonedJobLimit(0)
	pid := rig.Must(strconv.Atoi(rig.Must(act(t.Context(), party, "freeze"))(t)))(t)
	large := job(`"%s"`, strings.Repeat("a", 200_000)) // the first fills the pipe, and the others queue
	// On a busy machine a deadline can pass before any job is sent, so this repeats.
	eventually(t, "the frozen process ends", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		defer cancel()
		for _, err := range rig.All(3, func(int) error { return rig.Err(party.ExportID(ctx, large)) }) {
			if err != nil { // or else the new child has answered
				rig.Is(t, err, context.DeadlineExceeded)
			}
		}
		return gone(pid)
	})
	rig.Equal(t, ask(t, party).PID != pid, true)
}

func TestACrashFailsItsJobsAndTheNextJobStartsOneNewChild(t *testing.T) {
	party := start(t, install(t))
	for fault, says := range map[string]string{"crash": "the Node process ended", "garble": "killed"} {
		old := ask(t, party).PID
		running := hold(t.Context(), t, party)
		rig.Says(t, rig.Err(act(t.Context(), party, fault)), says)
		rig.Says(t, <-running, says)

		pids := make([]int, 10)
		rig.All(len(pids), func(i int) error { pids[i] = ask(t, party).PID; return nil })
		for _, pid := range pids {
			rig.Equal(t, pid != old && pid == pids[0], true)
		}
	}
}

func TestTheNextChildRunsTheJobsThatADeadOneHadNotBegun(t *testing.T) {
	// Small jobs wait in the pipe. Large ones fill it, and most of them wait before it.
	for _, padding := range []string{"", strings.Repeat("x", 20_000)} {
		cfg := install(t)
		party := start(t, cfg)
		notes := func() []string {
			data, _ := os.ReadFile(filepath.Join(cfg.Dir, "notes"))
			return strings.Fields(string(data))
		}
		note := func(value int, next string) error {
			share := job(`{"act":"note","value":"%d","next":%q,"pad":%q}`, value, next, padding)
			return rig.Err(party.ExportID(t.Context(), share))
		}
		const count = 200
		pid, begun := ask(t, party).PID, rig.Go(func() error { return note(count, "block") })
		eventually(t, "the first job begins", func() bool { return len(notes()) == 1 })
		others := rig.Go(func() error {
			return errors.Join(rig.All(count, func(i int) error { return note(i, "return") })...)
		})
		eventually(t, "the others wait", func() bool { return party.Pending() == count+1 })

		rig.OK(t, syscall.Kill(pid, syscall.SIGKILL), <-others)
		rig.Says(t, <-begun, "the Node process ended")
		rig.Equal(t, len(notes()), count+1) // none ran twice
	}
}

func TestAJobThatMayHaveBegunIsNotRepeated(t *testing.T) {
	cfg := install(t)
	// Nothing is read after a garbled line, so the line that says "begun" is never seen.
	wrap(t, &cfg, `[ -e garble ] || exec "$node" "$@"
		read -r request <&3; echo started >>garble; echo garbled >&4; wait`)
	party, starts := start(t, cfg), filepath.Join(cfg.Dir, "garble")
	rig.OK(t, os.WriteFile(starts, nil, 0o600))
	rig.Says(t, rig.Err(act(t.Context(), party, "crash")), "ended")
	rig.Says(t, rig.Err(act(t.Context(), party, "report")), "killed")
	rig.Equal(t, string(rig.Must(os.ReadFile(starts))(t)), "started\n")
}

func TestReadyTellsWhetherAJobCouldRun(t *testing.T) {
	cfg, ctx := install(t), t.Context()
	party, index := start(t, cfg), filepath.Join(cfg.Dir, packagePath, "index.js")
	rig.OK(t, party.Ready(ctx), os.Rename(index, index+".away"))
	rig.Says(t, rig.Err(act(ctx, party, "crash")), "ended")
	rig.Is(t, party.Ready(ctx), node.ErrNotInstalled)
	rig.OK(t, os.Rename(index+".away", index), party.Ready(ctx))

	rig.OK(t, rig.Err(act(ctx, party, "freeze")))
	eventually(t, "the frozen child fails the check", func() bool {
		ctx, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
		defer cancel()
		return errors.Is(party.Ready(ctx), context.DeadlineExceeded)
	})
	rig.OK(t, party.Close())
	rig.Says(t, party.Ready(ctx), "closed")
}

func TestAChildThatDiesWhileIdleIsReplaced(t *testing.T) {
	party := start(t, install(t))
	pid := ask(t, party).PID
	rig.OK(t, syscall.Kill(pid, syscall.SIGKILL))
	party.AwaitExit()
	rig.Equal(t, ask(t, party).PID != pid, true)
}

func TestARestartThatFailsIsTriedAgain(t *testing.T) {
	cfg := install(t)
	party, index := start(t, cfg), filepath.Join(cfg.Dir, packagePath, "index.js")
	rig.OK(t, os.Rename(index, index+".away"))
	rig.Says(t, rig.Err(act(t.Context(), party, "crash")), "ended")
	rig.Is(t, rig.Err(act(t.Context(), party, "report")), node.ErrNotInstalled)
	rig.OK(t, os.Rename(index+".away", index))
	rig.OK(t, rig.Err(act(t.Context(), party, "report")))
}

func TestAJobOutlivesTheParentsSignalsAndAStrayRejection(t *testing.T) {
	party := start(t, install(t))
	pid, running := ask(t, party).PID, hold(t.Context(), t, party)
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		rig.OK(t, syscall.Kill(pid, signal))
	}
	rig.OK(t, rig.Err(act(t.Context(), party, "reject")))
	rig.OK(t, rig.Err(act(t.Context(), party, "release")), <-running)
	rig.Equal(t, ask(t, party).PID, pid)
}

func TestCloseEndsTheChildAndItsJobs(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	party := rig.Must(node.Start(ctx, install(t)))(t)
	cancel() // it bounds only the start
	pid, running := ask(t, party).PID, hold(t.Context(), t, party)
	rig.OK(t, party.Close(), party.Close())
	rig.Equal(t, gone(pid), true)
	rig.Says(t, <-running, "closed")
	rig.Says(t, rig.Err(act(t.Context(), party, "report")), "closed")
}

func TestStartGivesUpOnAPackageThatNeverLoads(t *testing.T) {
	cfg := install(t)
	rig.OK(t, os.WriteFile(filepath.Join(cfg.Dir, packagePath, "index.js"), []byte("for (;;);"), 0o600))
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	rig.Is(t, rig.Err(node.Start(ctx, cfg)), context.DeadlineExceeded)
}

func TestEvenAFrozenChildEndsWithAParentThatIsKilled(t *testing.T) {
	parent := exec.CommandContext(t.Context(), os.Args[0])
	parent.Env = append(os.Environ(), "STEPUP_TEST_PARENT="+install(t).Dir)
	lines := bufio.NewScanner(rig.Must(parent.StdoutPipe())(t))
	rig.OK(t, parent.Start())
	lines.Scan()
	// The first line is the pid, so what the library printed did not get through.
	pid := rig.Must(strconv.Atoi(lines.Text()))(t)
	rig.Equal(t, gone(pid), false)
	_, _ = parent.Process.Kill(), parent.Wait()
	eventually(t, "the child ends", func() bool { return gone(pid) })
}

// wrap puts a script in front of Node, as version managers do. The script starts
// a helper, which inherits the child's pipes, and then runs last. wrap returns a
// function that lists the helpers.
func wrap(t *testing.T, cfg *node.Config, last string) (helpers func() []string) {
	script := fmt.Sprintf("#!/bin/sh\nnode=%q\n%q 120 &\necho $! >>helpers\n%s\n", cfg.Node, rig.Need(t, "sleep"), last)
	cfg.Node = filepath.Join(cfg.Dir, "wrapper")
	rig.OK(t, os.WriteFile(cfg.Node, []byte(script), 0o700))
	helpers = func() []string {
		pids, _ := os.ReadFile(filepath.Join(cfg.Dir, "helpers"))
		return strings.Fields(string(pids))
	}
	t.Cleanup(func() {
		for _, pid := range helpers() {
			_ = syscall.Kill(rig.Must(strconv.Atoi(pid))(t), syscall.SIGKILL)
		}
	})
	return helpers
}

func TestStartGivesUpOnAWrapperThatWaitsForItsHelper(t *testing.T) {
	cfg := install(t)
	helpers := wrap(t, &cfg, "wait")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	started := rig.Go(func() error { return rig.Err(node.Start(ctx, cfg)) })
	eventually(t, "the helper runs", func() bool { return len(helpers()) > 0 })
	cancel()
	select {
	case err := <-started:
		rig.Is(t, err, context.Canceled)
	case <-time.After(15 * time.Second):
		t.Error("Start outlasted its context")
	}
}

func TestACrashIsNoticedWhileAHelperHoldsThePipes(t *testing.T) {
	cfg := install(t)
	wrap(t, &cfg, `exec "$node" "$@"`)
	party := rig.Must(node.Start(t.Context(), cfg))(t)
	ctx, cancel := context.WithTimeout(t.Context(), 15*time.Second)
	defer cancel()
	rig.Says(t, rig.Err(act(ctx, party, "crash")), "the Node process ended")
	rig.OK(t, rig.Err(act(ctx, party, "report")), party.Close())
}
