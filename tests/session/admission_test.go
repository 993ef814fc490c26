package session_test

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
				rig.Equal(t, rig.SessionOf(t, last), older)
			})
		})
	}
}

func TestSetSessionDoesNotStoreAJWTThatWasRefreshedMeanwhile(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		store, ctx := new(rig.SharedStore), t.Context()
		first, _ := replica(r, store, r.Cfg.Session)
		rig.OK(t, r.Sign(ctx, first))
		r.Advance(time.Minute)
		jwt := r.User.Config().Session
		other, _ := replica(r, store, jwt)
		r.Advance(61 * time.Minute)
		// Another replica stores the JWT and refreshes it, and a sign-in leaves no trace of that.
		afterAcceptance(r, func() { rig.OK(t, r.Sign(ctx, other), first.SignIn(ctx, r.ByEmail())) })
		c, _ := replica(r, store, "")
		rig.Is(t, c.SetSession(ctx, jwt), stepup.ErrSessionExpired)
		rig.Equal(t, accepted(r, store.Peek().Session), true)
	})
}
