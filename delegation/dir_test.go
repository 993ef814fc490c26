package delegation_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gofrs/flock"

	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/rig"
)

const counterSize = 256 << 10

func TestMain(m *testing.M) {
	if path := os.Getenv("STEPUP_TEST_COUNTER"); path != "" {
		count(delegation.Dir(path))
	}
	os.Exit(m.Run())
}

// count raises a counter until the process is killed, and prints each value that it stored.
func count(store delegation.Store) {
	for ctx := context.Background(); ; {
		old, err := store.Load(ctx, "counter")
		if err != nil || (old != nil && len(old) != counterSize) {
			panic(fmt.Sprint("read ", len(old), " bytes: ", err))
		}
		n, _ := strconv.Atoi(string(bytes.TrimSpace(old)))
		if swapped, err := store.Swap(ctx, "counter", old, fmt.Appendf(nil, "%*d", counterSize, n+1)); err != nil {
			panic(err)
		} else if swapped {
			fmt.Println(n + 1)
		}
	}
}

func TestDirSurvivesProcessesThatAreKilledAsTheyWrite(t *testing.T) {
	path := t.TempDir()
	const processes, writes = 3, 8
	acknowledged, highest := map[string]bool{}, 0
	for range 3 {
		values := make([][]string, processes)
		rig.OK(t, rig.All(processes, func(i int) error {
			cmd := exec.Command(os.Args[0])
			cmd.Env, cmd.Stderr = append(os.Environ(), "STEPUP_TEST_COUNTER="+path), os.Stderr
			lines := bufio.NewScanner(rig.Must(cmd.StdoutPipe())(t))
			if err := cmd.Start(); err != nil {
				return err
			}
			for len(values[i]) < writes && lines.Scan() {
				values[i] = append(values[i], lines.Text())
			}
			_, _ = cmd.Process.Kill(), cmd.Wait()
			return nil
		})...)
		for _, printed := range values {
			rig.Equal(t, len(printed), writes)
			for _, value := range printed {
				rig.Equal(t, acknowledged[value], false) // or one write undid another
				acknowledged[value], highest = true, max(highest, rig.Must(strconv.Atoi(value))(t))
			}
		}
		_, stored := onlyRecord(t, delegation.Dir(path))
		rig.Equal(t, len(stored), counterSize)
		rig.Equal(t, rig.Must(strconv.Atoi(string(bytes.TrimSpace(stored))))(t) >= highest, true)
	}
}

func TestDirKeepsFilesPrivateAndNoShareAfterARevocation(t *testing.T) {
	path := filepath.Join(t.TempDir(), "shares")
	a := on(t, delegation.Dir(path))
	a.deliver(created(t, wallet, noon, "a"))
	name, stored := onlyRecord(t, delegation.Dir(path))
	if runtime.GOOS != "windows" {
		rig.Equal(t, rig.Must(os.Stat(path))(t).Mode().Perm(), 0o700)
		rig.Equal(t, rig.Must(os.Stat(filepath.Join(path, name+".json")))(t).Mode().Perm(), 0o600)
	}
	// This is what a crash before the rename leaves.
	rig.OK(t, os.WriteFile(filepath.Join(path, name+".tmp"), stored, 0o600))
	rig.Equal(t, a.holds(wallet), "a")

	a.deliver(revoked(wallet, later))
	for _, file := range rig.Must(filepath.Glob(filepath.Join(path, "*")))(t) {
		rig.Equal(t, strings.Contains(string(rig.Must(os.ReadFile(file))(t)), `"ct"`), false)
	}
}

func TestDirThatCannotBeWrittenIsAServerError(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	rig.OK(t, os.WriteFile(file, nil, 0o600))
	rig.Equal(t, on(t, delegation.Dir(file)).post(revoked(wallet, noon)), http.StatusServiceUnavailable)
}

func TestDirStopsWaitingForALockThatIsNeverFreed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := t.TempDir()
		a := on(t, delegation.Dir(path))
		a.deliver(created(t, wallet, noon, "a"))
		lock := flock.New(filepath.Join(path, "lock"))
		rig.OK(t, lock.Lock())

		began := time.Now()
		rig.Equal(t, a.post(revoked(wallet, later)), http.StatusServiceUnavailable)
		rig.Equal(t, time.Since(began), 10*time.Second)
		rig.Equal(t, a.holds(wallet), "a") // reading takes no lock

		rig.OK(t, lock.Unlock())
		a.deliver(revoked(wallet, later))
	})
}

func TestAFileThatCannotBeReadHidesNoOtherWallet(t *testing.T) {
	path := t.TempDir()
	a := on(t, delegation.Dir(path))
	a.deliver(created(t, wallet, noon, "a"))
	rig.OK(t, os.Mkdir(filepath.Join(path, environment+".0.json"), 0o700)) // not even root can read it
	ids, err := a.Wallets(t.Context())
	rig.Says(t, err, environment+".0")
	rig.Equal(t, fmt.Sprint(ids), "["+wallet+"]")
}

func TestAFolderThatDoesNotExistIsLoggedOnce(t *testing.T) {
	for _, use := range []func(app){
		func(a app) { rig.OK(t, rig.Err(a.Wallets(t.Context()))) },
		func(a app) { a.holds(wallet) },
		func(a app) { a.deliver(revoked(wallet, noon)) },
	} {
		parent := t.TempDir()
		for path, want := range map[string]int{parent: 0, filepath.Join(parent, "mistyped"): 1} {
			a, log := logged(t, delegation.Dir(path))
			use(a)
			use(a)
			rig.Equal(t, strings.Count(log.String(), `WARN msg="delegation folder is new"`), want)
			rig.Equal(t, strings.Count(log.String(), "mistyped"), want)
		}
	}
}
