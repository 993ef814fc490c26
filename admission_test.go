package stepup_test

import (
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
)

// afterAcceptance runs f once, when Dynamic has judged the JWT of a client that is made
// from now on, and before that client has the answer.
func afterAcceptance(r *rig.Rig, f func()) {
	once := sync.OnceFunc(f)
	r.Intercept("/users", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		defer once()
		return next.RoundTrip(req)
	})
}

func TestJWTThatIsSignedOutJustAfterDynamicAcceptedItIsNotStored(t *testing.T) {
	for name, give := range map[string]func(r *rig.Rig, jwt string) error{
		"SetSession":     func(r *rig.Rig, jwt string) error { return clientWith(r, "").SetSession(r.T.Context(), jwt) },
		"Config.Session": func(r *rig.Rig, jwt string) error { return r.Sign(r.T.Context(), clientWith(r, jwt)) },
	} {
		t.Run(name, func(t *testing.T) {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
				r.Cfg.Store = new(tokenstate.Memory)
				r.Advance(time.Minute)
				older, newer := r.Cfg.Session, r.User.Config().Session
				other, last := clientWith(r, older), clientWith(r, older)
				rig.OK(t, r.Sign(t.Context(), other))
				afterAcceptance(r, func() {
					rig.OK(t, other.SetSession(t.Context(), newer), other.SignOut(t.Context()), r.Sign(t.Context(), last))
				})
				rig.Is(t, give(r, newer), stepup.ErrSessionExpired)
				rig.Equal(t, sessionOf(t, last), older)
			})
		})
	}
}

func TestSetSessionDoesNotStoreAJWTThatWasRefreshedMeanwhile(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		store, ctx := new(sharedStore), t.Context()
		first, _ := replica(r, store, r.Cfg.Session)
		rig.OK(t, r.Sign(ctx, first))
		r.Advance(time.Minute)
		jwt := r.User.Config().Session
		other, _ := replica(r, store, jwt)
		r.Advance(61 * time.Minute)
		// Another replica stores the JWT and refreshes it, and a sign-in leaves no trace of that.
		afterAcceptance(r, func() { rig.OK(t, r.Sign(ctx, other), first.SignIn(ctx, byEmail(r))) })
		c, _ := replica(r, store, "")
		rig.Is(t, c.SetSession(ctx, jwt), stepup.ErrSessionExpired)
		rig.Equal(t, accepted(r, store.peek().Session), true)
	})
}

// In each case SetSession cannot store the phone's JWT, so the next call does.
func TestJWTOfSetSessionNeverInheritsAnotherSignInsTokens(t *testing.T) {
	for name, approvesFirst := range map[string]bool{"in a full store": true, "in a store that fills later": false} {
		t.Run(name, func(t *testing.T) {
			r, store, ctx := rig.New(t), new(sharedStore), t.Context()
			laptop, _ := replica(r, store, r.Cfg.Session)
			c, link := replica(r, store, "")
			phone := r.User.Config().Session
			if approvesFirst {
				rig.OK(t, laptop.Elevate(ctx, stepup.ScopeCredentialUnlink))
			}
			link.fail(storeWritesLate, 0)
			rig.Is(t, c.SetSession(ctx, phone), tokenstate.ErrUnavailable)
			link.fail(storeWorks, 0)
			rig.OK(t, laptop.Elevate(ctx, stepup.ScopeCredentialUnlink))

			rig.OK(t, c.Unlink(ctx, r.Spare()))
			r.Prompted(2)
			rig.Equal(t, claimsOf(store.peek().Session).OriginalID, claimsOf(phone).OriginalID)
		})
	}
}

func TestCallFallsBackToTheJWTThatSetSessionStored(t *testing.T) {
	r, store, ctx := rig.New(t), new(sharedStore), t.Context()
	own := r.Cfg.Session
	c, _ := replica(r, store, "")
	rig.OK(t, c.SetSession(ctx, own), r.Sign(ctx, c))
	r.Advance(time.Minute)
	other, _ := replica(r, store, r.User.Config().Session)
	rig.OK(t, r.Sign(ctx, other))
	rig.Do(t, other.Transport(), r.Request(ctx, "POST revoke", ""))

	rig.OK(t, r.Sign(ctx, c))
	rig.Equal(t, store.peek().Session, own)
}

func TestSetSessionWithTheClientsOwnJWTEndsNoSignIn(t *testing.T) {
	r, ctx := rig.New(t), t.Context()
	dead, other := revoked(r), revoked(r)
	var c *stepup.Client
	r.Intercept("/emailVerifications/create", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		rig.Is(t, c.SetSession(ctx, other), stepup.ErrSessionExpired) // so the next one is parsed anew
		rig.OK(t, c.SetSession(ctx, dead))
		return next.RoundTrip(req)
	})
	r.Cfg.Identity = byEmail(r)
	c, _ = replica(r, new(sharedStore), dead)
	rig.OK(t, r.Sign(ctx, c))
}
