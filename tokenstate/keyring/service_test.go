//go:build linux

package keyring_test

import (
	"context"
	"crypto/ecdsa"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
	"github.com/stepup-go/stepup/tokenstate/keyring"
	"github.com/stepup-go/stepup/tokenstate/storetest"
)

func TestMain(m *testing.M) {
	args := strings.Split(os.Getenv("KEYRING_TEST_TOOL"), "\n")
	if len(args) == 1 {
		os.Exit(m.Run())
	}
	if err := tool(args[0], args[1], args[2]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// tool is a command-line program that finds its session in the keyring.
func tool(baseURL, environment, lockDir string) error {
	store, err := keyring.New(keyring.Config{EnvironmentID: "env", Account: "default", LockDir: lockDir, Timeout: time.Minute})
	if err != nil {
		return err
	}
	c, err := stepup.New(stepup.Config{BaseURL: baseURL, EnvironmentID: environment, Store: store})
	for i := 0; i < 5 && err == nil; i++ {
		_, err = c.Credentials(context.Background())
	}
	return err
}

// childDir is set only in a child of rerun. It is a folder that the parent removes.
var childDir = os.Getenv("KEYRING_TEST_CHILD")

// rerun runs the current test again in a child, under a wrapper, and reports
// whether this is that child. No test touches the developer's own keyring.
func rerun(t *testing.T, wrapper ...string) bool {
	if childDir != "" {
		return true
	}
	t.Parallel()
	cmd := exec.Command(wrapper[0], append(wrapper[1:], os.Args[0], "-test.v", "-test.timeout=3m", "-test.run=^"+t.Name()+"$")...)
	cmd.Env = append(os.Environ(), "KEYRING_TEST_CHILD="+t.TempDir(), "KEYRING_DIR=", "DISPLAY=", "WAYLAND_DISPLAY=", "GORACE=atexit_sleep_ms=0")
	if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS: "+t.Name()) {
		t.Errorf("%v\n%s", err, out)
	}
	return false
}

// newLockDir is for a child of rerun, in place of t.TempDir. A client goes on
// repeating a failed write after its test, and would make the lock files again
// while they were being removed. This folder stays until the child has exited.
func newLockDir(t *testing.T) string { return rig.Must(os.MkdirTemp(childDir, ""))(t) }

func onSecretService(t *testing.T) bool {
	for _, program := range []string{"gnome-keyring-daemon", "dbus-run-session", "dbus-send"} {
		rig.Need(t, program)
	}
	return rerun(t, "bash", "testdata/with-keyring")
}

func openReal(t *testing.T, account, lockDir string, timeout time.Duration) *keyring.Store {
	return rig.Must(keyring.New(keyring.Config{EnvironmentID: "env", Account: account, LockDir: lockDir, Timeout: timeout}))(t)
}

func TestSecretServiceKeepsTheContract(t *testing.T) {
	if onSecretService(t) {
		storetest.Run(t, func(t *testing.T) (a, b tokenstate.Store) {
			dir := newLockDir(t)
			return openReal(t, t.Name(), dir, time.Minute), openReal(t, t.Name(), dir, time.Minute)
		})
	}
}

func TestToolSignsInOnceAndProcessesShareOneRefresh(t *testing.T) {
	if !onSecretService(t) {
		return
	}
	r, dir := rig.New(t), newLockDir(t)
	r.Configure(stepuptest.Settings{DeviceRegistration: true})
	store := openReal(t, "default", dir, time.Minute)
	r.Cfg.Session, r.Cfg.Store, r.Cfg.DeviceKey = "", store, rig.Must(store.DeviceKey(t.Context()))(t)
	r.Advance(-90 * time.Minute) // so that the tools, on the real clock, find the session due
	c := r.Client()
	rig.Is(t, c.SignIn(t.Context(), reauth.EmailIdentity(r.User.Email, r.User.Answer)), stepup.ErrDeviceRegistration)
	rig.OK(t, c.RegisterDevice(t.Context(), r.Inbox(r.User.Email)[1].Link))
	r.Advance(90 * time.Minute)

	rig.OK(t, rig.All(4, func(int) error {
		cmd := exec.Command(os.Args[0])
		cmd.Env, cmd.Stderr = append(os.Environ(), "KEYRING_TEST_TOOL="+r.BaseURL+"\n"+r.EnvironmentID+"\n"+dir), os.Stderr
		return cmd.Run()
	})...)
	rig.OK(t, r.Sign(t.Context(), c)) // this process still had the old session in memory
	r.Count("POST refresh", 1)

	rig.OK(t, c.SignOut(t.Context()))
	later := openReal(t, "default", dir, time.Minute)
	rig.Equal(t, sessionIn(t, later), "")
	rig.Equal(t, rig.Must(later.DeviceKey(t.Context()))(t).Public().(*ecdsa.PublicKey).Equal(r.Cfg.DeviceKey.Public()), true)
}

// signalKeyring signals the daemon that testdata/with-keyring started.
func signalKeyring(signal syscall.Signal) error {
	pid, err := strconv.Atoi(os.Getenv("KEYRING_PID"))
	if err != nil {
		return err
	}
	return syscall.Kill(pid, signal)
}

// outOfOrder checks a keyring that stops working while a client is using it.
func outOfOrder(t *testing.T, breakIt func()) {
	r, dir := rig.New(t), newLockDir(t)
	rig.OK(t, openReal(t, "warm-up", dir, time.Minute).Delete(t.Context()))
	r.Cfg.Store = openReal(t, "default", dir, 2*time.Second)
	c := r.Client()
	rig.OK(t, r.Sign(t.Context(), c))
	breakIt()
	r.Advance(90 * time.Minute)
	rig.OK(t, r.Export(t.Context(), c), r.Export(t.Context(), c))
	r.Count("POST refresh", 0) // it would end the session that other processes read
	rig.Is(t, rig.Err(openReal(t, "default", newLockDir(t), time.Second).Load(t.Context())), tokenstate.ErrUnavailable)
	rig.Is(t, c.SignOut(t.Context()), tokenstate.ErrNotSaved)
	r.Count("POST revoke", 1)
}

func TestFrozenSecretServiceFailsNoGoodCall(t *testing.T) {
	if onSecretService(t) {
		outOfOrder(t, func() { rig.OK(t, signalKeyring(syscall.SIGSTOP)) })
	}
}

func TestLockedSecretServiceFailsNoGoodCall(t *testing.T) {
	if onSecretService(t) {
		outOfOrder(t, func() {
			rig.OK(t, exec.Command("dbus-send", "--session", "--print-reply", "--dest=org.freedesktop.secrets", "/org/freedesktop/secrets",
				"org.freedesktop.Secret.Service.Lock", "array:objpath:/org/freedesktop/secrets/collection/login").Run())
		})
	}
}

func TestMissingKeyringIsNotNothingStored(t *testing.T) {
	if rerun(t, "env", "DBUS_SESSION_BUS_ADDRESS=unix:path="+t.TempDir()+"/none") {
		s := openReal(t, "default", newLockDir(t), time.Minute)
		for _, err := range []error{rig.Err(s.Load(t.Context())), save(t.Context(), s, "x"), rig.Err(s.DeviceKey(t.Context()))} {
			rig.Equal(t, errors.Is(err, tokenstate.ErrUnavailable) && !errors.Is(err, tokenstate.ErrNotSaved), true)
		}
	}
}
