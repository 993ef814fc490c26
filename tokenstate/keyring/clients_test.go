//go:build linux

package keyring_test

import (
	"errors"
	"fmt"
	"net/http"
	"syscall"
	"testing"
	"time"

	gokeyring "github.com/zalando/go-keyring"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate/internal/poll"
)

// clientOn returns a client with a store of its own, as another process has.
func clientOn(t *testing.T, r *rig.Rig, lockDir string, timeout time.Duration) *stepup.Client {
	r.Cfg.Store = openReal(t, "default", lockDir, timeout)
	return r.Client()
}

func TestProcessStopsSigningWhenAnotherSignsOut(t *testing.T) {
	if !onSecretService(t) {
		return
	}
	r, dir := rig.New(t), newLockDir(t)
	r.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true})
	signer := clientOn(t, r, dir, time.Minute)
	rig.OK(t, r.Sign(t.Context(), signer))
	signerStore := r.Cfg.Store

	// Dynamic does not get the revocation, so only the keyring can tell the signer.
	r.Inject(stepuptest.Fault{Route: "POST revoke", Status: http.StatusBadRequest})
	r.Cfg.Session = ""
	rig.Says(t, clientOn(t, r, dir, time.Minute).SignOut(t.Context()), "400")
	rig.Is(t, rig.Err(gokeyring.Get("stepup", "env:default:session")), gokeyring.ErrNotFound)

	var err error
	poll.Until(t, "the signer stops", func() bool { err = r.Sign(t.Context(), signer); return err != nil })
	rig.Is(t, err, stepup.ErrSessionExpired)
	state := rig.Must(signerStore.Load(t.Context()))(t)
	rig.Equal(t, state.Session == "" && len(state.Tokens) == 0, true)
	r.Prompted(1)
}

func TestKeyringThatFreezesDuringARefreshSignsNobodyOut(t *testing.T) {
	if !onSecretService(t) {
		return
	}
	r, dir := rig.New(t), newLockDir(t)
	thawed := make(chan error, 1)
	r.Intercept("/refresh", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		resp, err := next.RoundTrip(req)
		time.AfterFunc(3*time.Second, func() { thawed <- signalKeyring(syscall.SIGCONT) })
		return resp, errors.Join(err, signalKeyring(syscall.SIGSTOP))
	})
	rig.OK(t, openReal(t, "warm-up", dir, time.Minute).Delete(t.Context()))
	refresher := clientOn(t, r, dir, 2*time.Second)
	rig.OK(t, r.Sign(t.Context(), refresher))
	r.Cfg.Session = ""
	other := clientOn(t, r, dir, time.Minute)
	rig.OK(t, r.Sign(t.Context(), other))

	r.Advance(90 * time.Minute)
	rig.OK(t, r.Sign(t.Context(), refresher)) // and it makes no further call
	rig.OK(t, r.Sign(t.Context(), other), <-thawed)
	rig.OK(t, r.Sign(t.Context(), clientOn(t, r, dir, time.Minute)))
	r.Count("POST refresh", 1)
}

func TestEntryOfTheFirstReleaseWorksWithASessionThatARefreshHasEnded(t *testing.T) {
	if !onSecretService(t) {
		return
	}
	r, dir := rig.New(t), newLockDir(t)
	r.Advance(90 * time.Minute)
	earlier := r.Client()
	rig.OK(t, r.Sign(t.Context(), earlier))
	r.Count("POST refresh", 1)
	entry := fmt.Sprintf(`{"version":1,"session":%q,"login":"LOGINOFTHEFIRSTRELEASE2345"}`, rig.Must(earlier.Session(t.Context()))(t))

	for _, configured := range []string{r.Cfg.Session, ""} {
		rig.OK(t, gokeyring.Set("stepup", "env:default:session", entry))
		r.Cfg.Session = configured
		rig.OK(t, r.Export(t.Context(), clientOn(t, r, dir, time.Minute)))
	}
}
