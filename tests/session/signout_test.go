package session_test

import (
	"context"
	"net/http"
	"sync"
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
	rig.Equal(t, rig.SessionOf(t, c), "")
}

func TestSignOutOvertakesASignIn(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		release := r.HoldReplies("/signin")
		c := r.Client()
		done, _ := rig.Start(t, func(ctx context.Context) error { return c.SignIn(ctx, r.ByEmail()) })
		rig.OK(t, c.SignOut(t.Context()))
		release()
		rig.Is(t, <-done, stepup.ErrSessionExpired)
		rig.Equal(t, rig.SessionOf(t, c), "")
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
			return rig.ErrDeclined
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
		if rig.SessionOf(t, c) != "" {
			t.Error("still has a session")
		}
		if rig.Closed(c.OpenSigningRoom(t.Context(), stepup.SignRequest{WalletID: r.User.WalletID, Message: "m", Delegation: r.User.Delegation()})) == nil {
			t.Error("signed with the elevated token after SignOut")
		}
		time.Sleep(time.Second) // for the write's next attempt
		rig.Equal(t, rig.Must(store.Load(t.Context()))(t).Session, "")
	})
}

func TestSignOutRevokesARefreshInFlight(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		release := r.HoldReplies("/refresh")
		c := r.Client()
		r.Advance(90 * time.Minute)
		done, _ := rig.Start(t, func(ctx context.Context) error { return r.Sign(ctx, c) })
		out, _ := rig.Start(t, c.SignOut)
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
		p := r.Seat()
		c := r.Client()
		done, _ := rig.Start(t, func(ctx context.Context) error { return c.SignIn(ctx, r.ByEmail()) })
		rig.OK(t, c.SignOut(t.Context()))
		synctest.Wait()
		if !p.Dismissed() {
			t.Error("the MFA prompt is still open after SignOut")
		}
		p.Decide <- rig.ErrDeclined
		rig.Is(t, <-done, stepup.ErrSessionExpired)
	})
}

func TestChangeOfUserStopsARequestThatWaitsForANonce(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Cfg.DeviceKey = rig.NewKey(t)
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
		done, _ := rig.Start(t, func(ctx context.Context) error {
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

// slowCommit commits one write late. Writes keep their order; reads do not wait.
type slowCommit struct {
	tokenstate.Memory
	turn  chan struct{}
	delay atomic.Int64
}

func (s *slowCommit) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	select {
	case s.turn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-s.turn }()
	return s.Memory.Update(ctx, func(st *tokenstate.State) error {
		err := change(st)
		time.Sleep(time.Duration(s.delay.Swap(0)))
		return err
	})
}

func TestSignOutEndsASignInThatIsStillBeingWritten(t *testing.T) {
	for _, how := range []string{"SignIn", "SetSession"} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			store, good := &slowCommit{turn: make(chan struct{}, 1)}, r.Cfg.Session
			r.Cfg.Store = store
			c := clientWith(r, "")
			store.delay.Store(int64(2 * time.Second))
			ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
			defer cancel()
			if how == "SignIn" {
				rig.Is(t, c.SignIn(ctx, r.ByEmail()), context.DeadlineExceeded)
			} else {
				_ = c.SetSession(ctx, good) // this store ignores the deadline once it has begun
			}
			rig.OK(t, c.SignOut(t.Context()))
			time.Sleep(time.Minute)
			st, _ := store.Load(t.Context())
			if err := r.Sign(t.Context(), c); err == nil || st.Session != "" {
				t.Errorf("%s: after a nil SignOut: stored=%t sign=%v revokes=%d", how, st.Session != "", err, len(r.Requests("POST revoke")))
			}
		})
	}
}

func TestSignOutThatMustProveItselfSparesALaterSignIn(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Cfg.Store = new(tokenstate.Memory)
		a := r.Client()
		rig.OK(t, r.Sign(t.Context(), a))
		release := r.HoldReplies("/users")
		b := clientWith(r, r.User.Config().Session)
		out, _ := rig.Start(t, b.SignOut)
		time.Sleep(5 * time.Second)
		rig.OK(t, a.SignIn(t.Context(), r.ByEmail()))
		release()
		rig.OK(t, <-out)
		rig.OK(t, r.Sign(t.Context(), a))
	})
}

func TestSignOutOfANewClientRevokesTheStoredSession(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		stored := r.Cfg.Session
		r.Cfg.Store = new(tokenstate.Memory)
		rig.OK(t, r.Sign(t.Context(), r.Client()))
		r.Advance(time.Minute)
		rig.OK(t, clientWith(r, r.User.Config().Session).SignOut(t.Context()))
		r.Cfg.Store = nil
		rig.Is(t, r.Sign(t.Context(), clientWith(r, stored)), stepup.ErrSessionExpired)
	})
}

func TestSignOutOfANewClientAlwaysClearsTheStore(t *testing.T) {
	for _, how := range []string{"cancelled", "unreadable"} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			store := new(tokenstate.Memory)
			r.Cfg.Store = store
			rig.OK(t, r.Sign(t.Context(), r.Client()))
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			if how == "cancelled" {
				cancel()
			} else {
				editState(t, store, func(s *tokenstate.State) { s.Session = "junk" })
			}
			err := clientWith(r, "").SignOut(ctx)
			time.Sleep(time.Minute)
			if st, _ := store.Load(t.Context()); st.Session != "" {
				t.Errorf("%s: the store is not cleared: %v", how, err)
			}
		})
	}
}

func TestSignOutFromAPromptKeepsItsDeadline(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Intercept("/revoke", func(req *http.Request, _ http.RoundTripper) (*http.Response, error) {
			<-req.Context().Done()
			return nil, req.Context().Err()
		})
		var c *stepup.Client
		var wg sync.WaitGroup
		wg.Add(1)
		r.Cfg.Prompt = func(ctx context.Context, _ *stepup.Challenge) error {
			defer wg.Done()
			ctx, cancel := context.WithTimeout(ctx, time.Second)
			defer cancel()
			began := time.Now()
			_ = c.SignOut(ctx)
			if took := time.Since(began); took > time.Second {
				t.Errorf("took %v", took)
			}
			return rig.ErrDeclined
		}
		c = r.Client()
		_ = r.Export(t.Context(), c)
		wg.Wait()
		time.Sleep(time.Minute)
	})
}
