package stepup_test

import (
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
)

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
				meanwhile := sync.OnceFunc(func() {
					rig.OK(t, other.SetSession(t.Context(), newer), other.SignOut(t.Context()), r.Sign(t.Context(), last))
				})
				r.Intercept("/users", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
					defer meanwhile()
					return next.RoundTrip(req)
				})
				rig.Is(t, give(r, newer), stepup.ErrSessionExpired)
				rig.Equal(t, sessionOf(t, last), older)
			})
		})
	}
}

// In each case SetSession cannot store the phone's JWT, which reaches the store later.
func TestJWTOfSetSessionNeverInheritsAnotherSignInsTokens(t *testing.T) {
	for name, arrange := range map[string]func(r *rig.Rig, setSession, approveOnLaptop func()){
		"when the stored session is refused": func(r *rig.Rig, setSession, approveOnLaptop func()) {
			approveOnLaptop()
			setSession()
			r.Inject(stepuptest.Fault{Route: rig.Unlink, Status: http.StatusUnauthorized})
		},
		"when an empty store has been filled": func(_ *rig.Rig, setSession, approveOnLaptop func()) {
			setSession()
			approveOnLaptop()
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, store, ctx := rig.New(t), new(sharedStore), t.Context()
			laptop, _ := replica(r, store, r.Cfg.Session)
			c, link := replica(r, store, "")
			r.Advance(time.Minute)
			phone := r.User.Config().Session
			r.Advance(-time.Minute) // so that it is newer than the JWT of the laptop's proof
			arrange(r, func() {
				link.fail(storeWritesLate, 0)
				rig.Is(t, c.SetSession(ctx, phone), tokenstate.ErrUnavailable)
				link.fail(storeWorks, 0)
			}, func() { rig.OK(t, laptop.Elevate(ctx, stepup.ScopeCredentialUnlink)) })

			if err := c.Unlink(ctx, r.Spare()); err != nil {
				rig.Is(t, err, stepup.ErrSessionExpired) // a call in flight ends with its sign-in
				rig.OK(t, c.Unlink(ctx, r.Spare()))
			}
			rig.Equal(t, claimsOf(store.peek().Session).OriginalID, claimsOf(phone).OriginalID)
			r.Prompted(2)
		})
	}
}
