package session_test

import (
	"context"
	"net/http"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
)

func TestForgedJWTBesideAnIdentityGetsNothingUntilThatSignsIn(t *testing.T) {
	r, store, ctx := rig.New(t), new(rig.SharedStore), t.Context()
	forged := forgeries(r)
	owner, _ := replica(r, store, r.Cfg.Session)
	rig.OK(t, owner.Elevate(ctx, stepup.ScopeWalletExport))
	before := store.Writes.Load()
	r.Cfg.Identity = reauth.EmailIdentity(r.User.Email, func(context.Context, stepup.CodeRequest) (string, error) {
		return "", rig.ErrDeclined
	})
	for _, jwt := range forged {
		c, _ := replica(r, store, jwt)
		rig.Is(t, r.Export(ctx, c), rig.ErrDeclined)
		rig.Is(t, rig.Err(c.Token(ctx, stepup.ScopeWalletExport)), stepup.ErrSessionExpired)
		rig.Equal(t, rig.SessionOf(t, c), jwt)
		rig.OK(t, c.SignOut(ctx))
	}
	rig.Equal(t, store.Writes.Load(), before)
	rig.OK(t, r.Export(ctx, owner))
	r.Prompted(1)
}

func TestAnotherUsersIdentityDoesNotVouchForAForgedJWT(t *testing.T) {
	r, store, ctx := rig.New(t), new(rig.SharedStore), t.Context()
	owner, _ := replica(r, store, r.Cfg.Session)
	rig.OK(t, owner.Elevate(ctx, stepup.ScopeWalletExport))
	thief := r.NewUser()
	r.Cfg.Identity, r.Cfg.Prompt = reauth.EmailIdentity(thief.Email, thief.Answer), nil
	c, _ := replica(r, store, forgedFor(r))
	rig.Is(t, rig.Err(c.Token(ctx, stepup.ScopeWalletExport)), stepup.ErrStepUpRequired)
	rig.Equal(t, rig.ClaimsOf(rig.SessionOf(t, c)).Subject, thief.ID)
}

func TestBotRestartsWithAnExpiredJWTAndAnIdentity(t *testing.T) {
	r, store, ctx := rig.New(t), new(rig.SharedStore), t.Context()
	expired := r.Cfg.Session
	r.Advance(3 * time.Hour)
	first := r.User.Config().Session
	other, _ := replica(r, store, first)
	r.Advance(61 * time.Minute)
	rig.OK(t, other.Elevate(ctx, stepup.ScopeWalletExport))
	stored := store.Peek().Session

	r.Cfg.Identity = r.ByEmail()
	bot, _ := replica(r, store, expired)
	rig.OK(t, rig.All(10, func(int) error { return r.Sign(ctx, bot) })...)
	rig.OK(t, r.Export(ctx, bot))
	r.Count(rig.EmailSignIn, 1)
	r.Prompted(1)

	// The stored session stays, so a replica that has only its first JWT still restarts.
	rig.Equal(t, store.Peek().Session, stored)
	r.Cfg.Identity = stepup.Identity{}
	restarted, _ := replica(r, store, first)
	rig.OK(t, r.Sign(ctx, restarted))

	// If that session ends, the bot uses the one that it signed in with.
	rig.Do(t, other.Transport(), r.Request(ctx, "POST revoke", ""))
	rig.OK(t, r.Sign(ctx, bot))
	r.Count(rig.EmailSignIn, 1)
}

func TestIdentityReplacesAStoredSessionThatHasExpired(t *testing.T) {
	r, store := rig.New(t), new(rig.SharedStore)
	other, _ := replica(r, store, r.User.Config().Session)
	rig.Must(other.Credentials(t.Context()))(t)
	r.Advance(3 * time.Hour)
	r.Cfg.Identity = r.ByEmail()
	bot, _ := replica(r, store, revoked(r))
	rig.OK(t, r.Sign(t.Context(), bot))
	r.Count(rig.Sign, 1)
}

func TestAutomaticSignInYieldsToOneThatArrivesFirst(t *testing.T) {
	r, store, ctx := rig.New(t), new(rig.SharedStore), t.Context()
	other, _ := replica(r, store, "")
	bob := r.NewUser()
	r.Intercept("/signin", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		rig.OK(t, other.SetSession(ctx, bob.Config().Session), rig.Err(other.Credentials(ctx)))
		return next.RoundTrip(req)
	})
	r.Cfg.Identity = r.ByEmail()
	c, _ := replica(r, store, forgedFor(r))
	given := rig.SessionOf(t, c)
	rig.Is(t, rig.Err(c.Credentials(ctx)), stepup.ErrSessionExpired)
	r.Count("POST revoke", 1)
	rig.Equal(t, rig.ClaimsOf(store.Peek().Session).Subject, bob.ID)
	rig.Equal(t, rig.SessionOf(t, c), given)
}
