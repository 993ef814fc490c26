package stepup_test

import (
	"context"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
)

func TestSignOutRevokesTheSession(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	rig.OK(t, c.SignOut(t.Context()), c.SignOut(t.Context()))
	r.Count("POST revoke", 1)
	rig.Is(t, r.Sign(t.Context(), r.Client()), stepup.ErrSessionExpired)
	rig.OK(t, r.Client().SignOut(t.Context())) // already dead is no error

	r.Cfg.Session = r.User.Config().Session
	r.Inject(stepuptest.Fault{Route: "POST revoke", Status: 500})
	c = r.Client()
	rig.Says(t, c.SignOut(t.Context()), "500")
	rig.Equal(t, sessionOf(t, c), "")
}

func TestSignOutOvertakesASignIn(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		release := holdReplies(r, "/signin")
		c := r.Client()
		done, _ := start(t, func(ctx context.Context) error { return c.SignIn(ctx, byEmail(r)) })
		rig.OK(t, c.SignOut(t.Context()))
		release()
		rig.Is(t, <-done, stepup.ErrSessionExpired)
		rig.Equal(t, sessionOf(t, c), "")
		r.Count("POST revoke", 2) // the session that was held, and the one that came too late
	})
}

// flaky is a store whose writes can be made to fail.
type flaky struct {
	tokenstate.Memory
	down atomic.Bool
}

func (f *flaky) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	if f.down.Load() {
		return tokenstate.ErrUnavailable
	}
	return f.Memory.Update(ctx, change)
}

func TestSignOutFromAPromptRevokes(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		var c *stepup.Client
		r.Cfg.Prompt = func(ctx context.Context, _ *stepup.Challenge) error {
			rig.OK(t, c.SignOut(ctx))
			return errDeclined
		}
		c = r.Client()
		_ = r.Export(t.Context(), c)
		synctest.Wait()
		r.Count("POST revoke", 1)
		rig.Is(t, r.Sign(t.Context(), r.Client()), stepup.ErrSessionExpired)
	})
}

func TestSignOutHoldsThoughTheStoreIsDown(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		store := new(flaky)
		r.Cfg.Store = store
		r.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, Life: 10 * time.Minute})
		c := r.Client()
		rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletSign))
		store.down.Store(true)
		rig.Is(t, c.SignOut(t.Context()), tokenstate.ErrUnavailable)
		store.down.Store(false)
		if sessionOf(t, c) != "" {
			t.Error("still has a session")
		}
		if rig.Closed(c.OpenSigningRoom(t.Context(), stepup.SignRequest{WalletID: r.User.WalletID, Message: "m", Delegation: r.User.Delegation()})) == nil {
			t.Error("signed with the elevated token after SignOut")
		}
	})
}

func TestSignOutRevokesARefreshInFlight(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		release := holdReplies(r, "/refresh")
		c := r.Client()
		r.Advance(90 * time.Minute)
		done, _ := start(t, func(ctx context.Context) error { return r.Sign(ctx, c) })
		out, _ := start(t, c.SignOut)
		release()
		rig.OK(t, <-out)
		rig.Is(t, <-done, stepup.ErrSessionExpired)
		synctest.Wait()
		for _, req := range r.Requests("POST revoke") {
			if req.Status/100 == 2 {
				return
			}
		}
		t.Error("nothing was revoked:", r.Requests(""))
	})
}

func TestSignOutEndsTheMFAPromptOfASignIn(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.User.AddTOTP()
		p := seat(r)
		c := r.Client()
		done, _ := start(t, func(ctx context.Context) error { return c.SignIn(ctx, byEmail(r)) })
		rig.OK(t, c.SignOut(t.Context()))
		synctest.Wait()
		if !p.dismissed() {
			t.Error("the MFA prompt is still open after SignOut")
		}
		p.decide <- errDeclined
		rig.Is(t, <-done, stepup.ErrSessionExpired)
	})
}

func TestChangeOfUserStopsARequestThatWaitsForANonce(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Cfg.DeviceKey = newKey(t)
		var armed atomic.Bool
		hold := make(chan struct{})
		r.Intercept("/nonces", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			if armed.Load() {
				<-hold
			}
			return next.RoundTrip(req)
		})
		c := r.Client()
		rig.OK(t, c.Elevate(t.Context(), stepup.ScopeCredentialLink))
		armed.Store(true)
		done, _ := start(t, func(ctx context.Context) error {
			resp, err := c.Transport().RoundTrip(r.Request(ctx, "POST verify/link", "{}"))
			if err == nil {
				resp.Body.Close()
			}
			return err
		})
		rig.OK(t, c.SetSession(t.Context(), r.NewUser().Config().Session))
		close(hold)
		rig.Is(t, <-done, stepup.ErrSessionExpired)
		r.Count("POST verify/link", 0)
	})
}
