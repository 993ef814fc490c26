package session_test

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
)

func forgedFor(r *rig.Rig) string {
	return rig.JWT(jwt.MapClaims{"sub": r.User.ID, "scope": "user:basic", "iat": r.Now().Unix(), "exp": r.Now().Add(2 * time.Hour).Unix()})
}

func clientWith(r *rig.Rig, session string) *stepup.Client {
	r.Cfg.Session = session
	return r.Client()
}

func editState(t *testing.T, s tokenstate.Store, f func(*tokenstate.State)) {
	rig.OK(t, s.Update(t.Context(), func(st *tokenstate.State) error { f(st); return nil }))
}

func TestCallersOwnCookieProvesNoForgery(t *testing.T) {
	for _, before := range [][]string{nil, {""}, {"theme=dark"}} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			r.Configure(stepuptest.Settings{CookieOnly: true})
			r.Cfg.Store = new(tokenstate.Memory)
			good, other := r.Cfg.Session, r.NewUser().Config().Session
			forged, req := clientWith(r, forgedFor(r)), r.Request(t.Context(), "GET users", "")
			req.Header["Cookie"] = append(before, "DYNAMIC_JWT_TOKEN="+other)
			rig.Do(t, forged.Transport(), req)
			rig.OK(t, r.Sign(t.Context(), clientWith(r, good)))
			if rig.SessionOf(t, forged) == good {
				t.Errorf("with the cookie after %q, the forged client reads the real session", before)
			}
		})
	}
}

func TestForgedSeedDoesNotReachAProvenClient(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Cfg.Store = new(tokenstate.Memory)
		bad := forgedFor(r)
		forged, out := clientWith(r, bad), clientWith(r, r.User.Config().Session)
		var told []string
		r.Cfg.OnSession = func(jwt string) { told = append(told, jwt) }
		c := clientWith(r, r.User.Config().Session)
		rig.OK(t, r.Sign(t.Context(), c), out.SignOut(t.Context()))
		rig.SessionOf(t, forged)
		if rig.SessionOf(t, c) == bad {
			t.Errorf("Session gives the forgery; OnSession was told of it: %t", told[len(told)-1] == bad)
		}
	})
}

func TestReplicaThatDiedInMidRefreshCostsOneWait(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		store := new(tokenstate.Memory)
		r.Cfg.Store, r.Cfg.Identity = store, r.ByEmail()
		rig.OK(t, r.Sign(t.Context(), r.Client()))
		r.Advance(61 * time.Minute)
		// A process died after Dynamic took its refresh.
		editState(t, store, func(s *tokenstate.State) { s.Login += "!" })
		r.User.RevokeSessions()
		c, failed := clientWith(r, ""), 0
		for range 30 {
			ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
			if errors.Is(r.Sign(ctx, c), context.DeadlineExceeded) {
				failed++
			}
			cancel()
			time.Sleep(time.Minute)
		}
		if failed > 2 {
			t.Errorf("%d of 30 calls in half an hour timed out; sign-ins=%d", failed, len(r.Requests(rig.EmailSignIn)))
		}
	})
}

func TestRestartedClientOutlivesItsJWTsPlaceInTheLineage(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Cfg.Store = new(tokenstate.Memory)
		first := r.Client()
		r.Advance(61 * time.Minute)
		rig.OK(t, r.Sign(t.Context(), first))
		c := clientWith(r, rig.SessionOf(t, first)) // a restart, with the JWT that OnSession saved
		for i := range 12 {
			if _, err := c.Factors(t.Context()); err != nil {
				t.Fatalf("after %d refreshes of its own: %v (the first client: %v)", i, err, r.Sign(t.Context(), first))
			}
			r.Advance(61 * time.Minute)
		}
	})
}

func TestSetSessionDoesNotUndoARefresh(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		browser := r.Client()
		r.Cfg.Store = new(tokenstate.Memory)
		replica := r.Client()
		rig.OK(t, r.Sign(t.Context(), replica))
		r.Advance(time.Minute)
		rig.OK(t, browser.AcknowledgeRecoveryCodes(t.Context())) // a new JWT of the same sid
		newer := rig.SessionOf(t, browser)
		release := r.HoldReplies("/users")
		c := clientWith(r, "")
		r.Advance(61 * time.Minute)
		set, _ := rig.Start(t, func(ctx context.Context) error { return c.SetSession(ctx, newer) })
		rig.OK(t, r.Sign(t.Context(), replica))
		r.Count(rig.Refresh, 1)
		release()
		rig.Is(t, <-set, stepup.ErrSessionExpired) // as if the refresh had come first
		rig.OK(t, r.Sign(t.Context(), replica))
	})
}

func TestSignInSurvivesOneFailedWrite(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		store := new(flaky)
		r.Cfg.Store = store
		c := clientWith(r, "")
		store.down.Store(true)
		err := c.SignIn(t.Context(), r.ByEmail())
		store.down.Store(false)
		time.Sleep(time.Minute)
		rig.Is(t, err, tokenstate.ErrUnavailable)
		rig.OK(t, r.Sign(t.Context(), c))
	})
}

// hanging loses the writes that begin while it is down: they hang to their deadline.
type hanging struct{ flaky }

func (s *hanging) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	if s.down.Load() {
		<-ctx.Done()
		return ctx.Err()
	}
	return s.Memory.Update(ctx, change)
}

func TestHungWriteDoesNotHoldBackARefresh(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		store := new(hanging)
		r.Cfg.Store = store
		old := r.Cfg.Session
		r.Intercept("/refresh", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			store.down.Store(true)
			time.AfterFunc(time.Second, func() { store.down.Store(false) })
			return next.RoundTrip(req)
		})
		r.Advance(61 * time.Minute)
		began := time.Now()
		rig.Do(t, r.Client().Transport(), r.Request(t.Context(), "GET nonce", ""))
		for st, _ := store.Load(t.Context()); st.Session == old; st, _ = store.Load(t.Context()) {
			time.Sleep(100 * time.Millisecond)
		}
		if took := time.Since(began); took > 3*time.Second {
			t.Errorf("an outage of 1 s kept the new session out of the store for %v", took)
		}
		time.Sleep(time.Minute)
	})
}
