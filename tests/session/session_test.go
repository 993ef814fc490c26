package session_test

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
)

func TestSessionIsRefreshedOnceForAllCallers(t *testing.T) {
	for _, off := range []time.Duration{0, -5 * time.Hour, 5 * time.Hour} {
		r := rig.New(t)
		var told []string
		r.Cfg.OnSession = func(jwt string) { told = append(told, jwt) }
		r.Cfg.Now = func() time.Time { return r.Now().Add(off) }
		c := r.Client()
		r.Advance(59 * time.Minute)
		rig.Do(t, c.Transport(), r.Request(t.Context(), "GET users", ""))
		r.Count(rig.Refresh, 0)

		r.Advance(2 * time.Minute)
		rig.OK(t, rig.All(50, func(int) error { return r.Sign(t.Context(), c) })...)
		r.Count(rig.Refresh, 1)
		r.Count(rig.Sign, 50)
		current := rig.SessionOf(t, c)
		rig.OK(t, c.SignOut(t.Context()))
		rig.Equal(t, slices.Equal(told, []string{current, ""}), true)
	}
}

func TestRefreshCanBeDisabled(t *testing.T) {
	r := rig.New(t)
	r.Cfg.DisableRefresh = true
	c := r.Client()
	r.Advance(119 * time.Minute)
	rig.OK(t, r.Sign(t.Context(), c))
	r.Advance(2 * time.Minute)
	rig.Is(t, r.Sign(t.Context(), c), stepup.ErrSessionExpired)
	rig.Is(t, r.Export(t.Context(), c), stepup.ErrSessionExpired)
	r.Count(rig.Refresh, 0)
	r.Prompted(0)
}

func TestFailedRefreshFailsNoCallAndIsTriedLater(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	r.Advance(90 * time.Minute)
	r.Inject(stepuptest.Fault{Route: rig.Refresh, Status: 503})
	rig.OK(t, rig.All(20, func(int) error { return r.Sign(t.Context(), c) })...)
	r.Count(rig.Refresh, 1)
	r.Advance(2 * time.Minute)
	rig.OK(t, r.Sign(t.Context(), c))
	r.Count(rig.Refresh, 2)
}

func TestRefreshOutlivesTheCallerThatBeganIt(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		release := r.HoldReplies("/refresh")
		c := r.Client()
		r.Advance(90 * time.Minute)
		done, leave := rig.Start(t, func(ctx context.Context) error { return r.Sign(ctx, c) })
		leave()
		rig.Is(t, <-done, context.Canceled)
		release()
		rig.OK(t, r.Sign(t.Context(), c))
		r.Count(rig.Refresh, 1)
	})
}

func TestRequestRefusedByARefreshIsResentOnce(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		slow := make(chan struct{})
		r.Intercept("/export", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			<-slow
			return next.RoundTrip(req)
		})
		release := r.HoldReplies("/refresh")
		r.Configure(stepuptest.Settings{SessionLife: 4 * time.Minute})
		r.Cfg.Session = r.User.Config().Session
		c := r.Client()
		export, _ := rig.Start(t, rig.Exporting(c, r.User.WalletID))
		r.Advance(3 * time.Minute)
		sign, _ := rig.Start(t, func(ctx context.Context) error { return r.Sign(ctx, c) })
		close(slow) // the 401 comes back before the refresh's reply does
		synctest.Wait()
		release()
		rig.OK(t, <-export, <-sign)
		sent := r.Requests(rig.Export)
		rig.Equal(t, len(sent) == 2 && sent[0].Status == 401 && sent[0].TokenID == sent[1].TokenID, true)
	})
}

func TestLateReplyDoesNotUndoARefresh(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Intercept("/unlink", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			r.Advance(61 * time.Minute) // its reply is issued in the same second as the refresh's
			r.SetPolicy(stepup.ScopeCredentialUnlink, stepuptest.Policy{})
			return next.RoundTrip(req)
		})
		release := r.HoldReplies("/unlink")
		c := r.Client()
		unlink, _ := rig.Start(t, r.Unlinking(c))
		rig.OK(t, r.Sign(t.Context(), c))
		r.Count(rig.Refresh, 1)
		release()
		rig.OK(t, <-unlink, r.Sign(t.Context(), c))
	})
}

func TestStaleRepliesAreNotAdopted(t *testing.T) {
	r := rig.New(t)
	older := r.Cfg.Session
	r.Advance(time.Minute)
	r.Cfg.Session = r.User.Config().Session
	r.Advance(time.Minute)
	c := r.Client()
	for _, stale := range []string{older, r.NewUser().Config().Session, "junk"} {
		r.Inject(stepuptest.Fault{Route: "PUT users", Status: 200, Body: fmt.Sprintf(`{"minifiedJwt":%q}`, stale)})
		rig.OK(t, c.AcknowledgeRecoveryCodes(t.Context()))
		rig.Equal(t, rig.SessionOf(t, c), r.Cfg.Session)
	}
	rig.Do(t, c.Transport(), r.Request(t.Context(), "PUT users", "{}"))
	rig.Equal(t, rig.SessionOf(t, c), r.Cfg.Session)
	rig.OK(t, c.AcknowledgeRecoveryCodes(t.Context()))
	rig.Equal(t, rig.SessionOf(t, c) != r.Cfg.Session, true)
}

func TestClientSignsInAgainByItself(t *testing.T) {
	r := rig.New(t)
	r.Cfg.Session, r.Cfg.Identity = "", r.ByEmail()
	c := r.Client()
	for i, lose := range []func(){func() {}, func() { r.Advance(3 * time.Hour) }, r.User.RevokeSessions} {
		lose()
		rig.OK(t, rig.All(20, func(int) error { return r.Sign(t.Context(), c) })...)
		r.Count(rig.EmailSignIn, i+1)
	}
	rig.OK(t, c.SignOut(t.Context()))
	rig.Is(t, r.Sign(t.Context(), c), stepup.ErrSessionExpired)
	rig.OK(t, c.SignIn(t.Context(), r.ByEmail()))
	r.User.RevokeSessions()
	rig.OK(t, r.Sign(t.Context(), c))
}

func TestCallersShareAFailedSignIn(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Cfg.Session, r.Cfg.Identity = "", reauth.EmailIdentity(r.User.Email, func(context.Context, stepup.CodeRequest) (string, error) {
			time.Sleep(time.Second)
			return "", rig.ErrDeclined
		})
		c := r.Client()
		for _, err := range rig.All(20, func(int) error { return r.Sign(t.Context(), c) }) {
			rig.Is(t, err, rig.ErrDeclined)
			rig.Is(t, err, stepup.ErrSessionExpired)
		}
		r.Count(rig.Send, 1)
	})
}

func TestSessionThatEndsAtThePromptIsReplaced(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.User.AddTOTP()
		r.Cfg.Identity = r.ByEmail()
		r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
			if r.Prompts.Load() == 1 {
				r.User.RevokeSessions()
			}
			return r.Answer(ctx, ch)
		}
		rig.OK(t, r.Export(t.Context(), r.Client()))
		r.Prompted(3) // the one that failed, the sign-in's MFA, and the export again
	})
}

func TestBotRunsFor31Days(t *testing.T) {
	for name, policy := range map[string]stepuptest.Policy{"a proof a call": rig.SingleUse, "kept alive by refresh": {}} {
		t.Run(name, func(t *testing.T) {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) { runBot(t, r, policy) })
		})
	}
}

func runBot(t *testing.T, r *rig.Rig, policy stepuptest.Policy) {
	wallet := rig.NewWallet(t, "1")
	r.User.Add(reauth.WalletIdentity(wallet).Credential)
	_, secret := r.User.AddTOTP()
	r.SetPolicy(stepup.ScopeWalletSign, policy)
	r.Cfg.Session, r.Cfg.Identity = "", reauth.WalletIdentity(wallet)
	r.Cfg.Now = func() time.Time { return time.Now().Add(-3 * time.Hour) }
	c := r.With(rig.Must(mfa.NewGenerator(secret))(t))
	calls := 0
	for end := time.Now().Add(31 * 24 * time.Hour); time.Now().Before(end); calls++ {
		rig.OK(t, r.Sign(t.Context(), c))
		switch {
		case calls == 5:
			time.Sleep(5 * time.Hour) // past the session's expiry
		case calls%10 != 0: // every tenth call follows at once, within one TOTP period
			time.Sleep(55 * time.Minute)
		}
	}
	r.Count("POST wallets/signin", 3) // at the start, after the sleep, and after 30 days
	rig.Equal(t, calls > 850, true)
	rig.Equal(t, len(r.Requests(rig.Refresh)) > 350, !policy.Enforced)
	rig.Equal(t, len(r.Requests(rig.TOTP)) > calls, policy.Enforced)
	for _, req := range r.Requests(rig.TOTP) {
		rig.Equal(t, req.Status != 422, true) // no code was sent twice
	}
}

func TestStoreAndConfigAgreeOnTheSession(t *testing.T) {
	r := rig.New(t)
	r.Cfg.Store = new(tokenstate.Memory)
	r.Advance(61 * time.Minute)
	first := r.Client()
	rig.OK(t, first.Elevate(t.Context(), stepup.ScopeCredentialUnlink))

	// A restarted replica is given the session that has since been replaced.
	rig.OK(t, r.Client().Unlink(t.Context(), r.Spare()))
	r.Prompted(1)

	r.Cfg.Session = r.NewUser().Config().Session
	other := r.Client()
	rig.Equal(t, rig.SessionOf(t, other), r.Cfg.Session)
	rig.Must(other.Credentials(t.Context()))(t) // Dynamic accepts the JWT, and only then does it displace anything
	rig.Equal(t, len(rig.Must(r.Cfg.Store.Load(t.Context()))(t).Tokens), 0)

	r.Cfg.Session, r.Cfg.EnvironmentID = "", "other"
	rig.Says(t, rig.Err(r.Client().Session(t.Context())), "another environment")
}

func TestSlowRefreshFailsNoCall(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		c := r.Client()
		r.Advance(61 * time.Minute)
		r.Inject(stepuptest.Fault{Route: rig.Refresh, Times: 3, Status: 429, Header: http.Header{"Retry-After": {"30"}}})
		failed := 0
		for range 12 {
			ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
			if r.Sign(ctx, c) != nil {
				failed++
			}
			cancel()
		}
		time.Sleep(2 * time.Minute)
		rig.Equal(t, failed, 0)
	})
}

func TestRefreshWaitsForAStoreThatCannotBeWritten(t *testing.T) {
	r, store := rig.New(t), new(flaky)
	r.Cfg.Store = store
	c := r.Client()
	rig.OK(t, r.Sign(t.Context(), c))
	r.Advance(90 * time.Minute)
	store.down.Store(true)
	rig.OK(t, r.Sign(t.Context(), c))
	r.Count(rig.Refresh, 0)
	store.down.Store(false)
	rig.OK(t, r.Sign(t.Context(), c))
	r.Count(rig.Refresh, 1)
}

func TestRawRequestsAloneTeachTheServersClock(t *testing.T) {
	r := rig.New(t)
	r.Cfg.Now = func() time.Time { return r.Now().Add(-5 * time.Hour) }
	c := r.Client()
	for range 2 {
		rig.Do(t, c.Transport(), r.Request(t.Context(), "GET users", ""))
		r.Advance(90 * time.Minute)
	}
	r.Count(rig.Refresh, 1)
}

func TestSessionListenerIsNeverCalledTwiceAtOnce(t *testing.T) {
	r := rig.New(t)
	var c *stepup.Client
	var told []string
	first, second := r.User.Config().Session, r.User.Config().Session
	r.Cfg.OnSession = func(jwt string) {
		if jwt == first {
			rig.OK(t, <-rig.Go(func() error { return c.SetSession(t.Context(), second) }))
		}
		told = append(told, jwt)
	}
	c = r.Client()
	rig.OK(t, c.SetSession(t.Context(), first))
	rig.Equal(t, slices.Equal(told, []string{first, second}), true)
}

func TestRefreshThatGainsNothingIsNotRepeatedOnEveryCall(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	r.Advance(90 * time.Minute)
	r.Inject(stepuptest.Fault{Route: rig.Refresh, Times: 9, Status: 200, Body: fmt.Sprintf(`{"jwt":%q}`, r.Cfg.Session)})
	rig.OK(t, r.Sign(t.Context(), c), r.Sign(t.Context(), c))
	r.Count(rig.Refresh, 1)
}
