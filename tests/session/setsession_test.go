package session_test

import (
	"context"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
)

// failSetSession calls SetSession while no write of the client lands.
func failSetSession(t *testing.T, c *stepup.Client, link *rig.StoreLink, jwt string) {
	t.Helper()
	link.Fail(rig.StoreWritesLate, 0)
	rig.Is(t, c.SetSession(t.Context(), jwt), tokenstate.ErrUnavailable)
	link.Fail(rig.StoreWorks, 0)
}

// slowReply is a store whose next write lands at once, and returns after delay.
type slowReply struct {
	tokenstate.Store
	delay atomic.Int64
}

func (s *slowReply) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	defer time.Sleep(time.Duration(s.delay.Swap(0)))
	return s.Store.Update(ctx, change)
}

// In each case SetSession cannot store the phone's JWT, so the next call does.
func TestJWTOfSetSessionNeverInheritsAnotherSignInsTokens(t *testing.T) {
	for name, approvesFirst := range map[string]bool{"in a full store": true, "in a store that fills later": false} {
		t.Run(name, func(t *testing.T) {
			r, store, ctx := rig.New(t), new(rig.SharedStore), t.Context()
			laptop, _ := replica(r, store, r.Cfg.Session)
			c, link := replica(r, store, "")
			phone := r.User.Config().Session
			if approvesFirst {
				rig.OK(t, laptop.Elevate(ctx, stepup.ScopeCredentialUnlink))
			}
			failSetSession(t, c, link, phone)
			rig.OK(t, laptop.Elevate(ctx, stepup.ScopeCredentialUnlink))

			rig.OK(t, c.Unlink(ctx, r.Spare()))
			r.Prompted(2)
			rig.Equal(t, rig.ClaimsOf(store.Peek().Session).OriginalID, rig.ClaimsOf(phone).OriginalID)
		})
	}
}

func TestCallFallsBackToTheJWTThatSetSessionStored(t *testing.T) {
	r, store, ctx := rig.New(t), new(rig.SharedStore), t.Context()
	own := r.Cfg.Session
	c, _ := replica(r, store, "")
	rig.OK(t, c.SetSession(ctx, own), r.Sign(ctx, c))
	r.Advance(time.Minute)
	other, _ := replica(r, store, r.User.Config().Session)
	rig.OK(t, r.Sign(ctx, other))
	rig.Do(t, other.Transport(), r.Request(ctx, "POST revoke", ""))

	rig.OK(t, r.Sign(ctx, c))
	rig.Equal(t, store.Peek().Session, own)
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
	r.Cfg.Identity = r.ByEmail()
	c, _ = replica(r, new(rig.SharedStore), dead)
	rig.OK(t, r.Sign(ctx, c))
}

func TestSetSessionThatSeededTheStoreYieldsToALaterSignIn(t *testing.T) {
	r, store, ctx := rig.New(t), new(rig.SharedStore), t.Context()
	older := r.Cfg.Session
	c, _ := replica(r, store, "")
	rig.OK(t, c.SetSession(ctx, older))
	r.Advance(time.Minute)
	other, _ := replica(r, store, "")
	rig.OK(t, other.SignIn(ctx, r.ByEmail()))
	newer := store.Peek().Session
	rig.OK(t, r.Sign(ctx, c))
	rig.Equal(t, store.Peek().Session, newer)
}

func TestFailedSetSessionDoesNotUndoALaterSignOut(t *testing.T) {
	r, store, ctx := rig.New(t), new(rig.SharedStore), t.Context()
	other, _ := replica(r, store, r.Cfg.Session)
	rig.OK(t, r.Sign(ctx, other))
	c, link := replica(r, store, "")
	failSetSession(t, c, link, r.User.Config().Session)
	rig.OK(t, other.SignOut(ctx))
	rig.Equal(t, rig.SessionOf(t, c)+store.Peek().Session, "")
}

func TestFailedSetSessionReplacesAnotherEnvironmentsSession(t *testing.T) {
	r, store := rig.New(t), new(rig.SharedStore)
	ours := r.Cfg.Session
	editState(t, store.Link(), func(s *tokenstate.State) {
		s.Session, s.Login = rig.JWT(jwt.MapClaims{"sub": "someone", "sid": "s", "environment_id": "another"}), "id"
	})
	c, link := replica(r, store, "")
	failSetSession(t, c, link, ours)
	rig.OK(t, r.Sign(t.Context(), c))
}

func TestRefreshInFlightDoesNotExcuseAFailedSetSession(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		store, ctx, phone := new(rig.SharedStore), t.Context(), r.Cfg.Session
		release := r.HoldReplies("/refresh")
		c, link := replica(r, store, phone)
		laptop, _ := replica(r, store, "")
		rig.OK(t, r.Sign(ctx, c), laptop.SignIn(ctx, r.ByEmail()))
		r.Advance(61 * time.Minute)
		rig.Do(t, c.Transport(), r.Request(ctx, "GET nonce", "")) // it teaches the time
		call, _ := rig.Start(t, func(ctx context.Context) error { return rig.Err(c.Credentials(ctx)) })
		failSetSession(t, c, link, phone)
		release()
		rig.Is(t, <-call, stepup.ErrSessionExpired)
		synctest.Wait()
		rig.OK(t, laptop.Elevate(ctx, stepup.ScopeCredentialUnlink), c.Unlink(ctx, r.Spare()))
		r.Prompted(2)
	})
}

func TestSetSessionThatOutlivesItsContextStillProvesTheClient(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		store, ctx := &slowReply{Store: new(tokenstate.Memory)}, t.Context()
		r.Cfg.Store = store
		c, other := r.Client(), clientWith(r, "")
		rig.OK(t, r.Sign(ctx, c))
		store.delay.Store(int64(2 * time.Second))
		short, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		rig.Is(t, c.SetSession(short, r.User.Config().Session), context.DeadlineExceeded)
		time.Sleep(2 * time.Second)
		rig.OK(t, other.SignOut(ctx), other.SignIn(ctx, r.ByEmail()), r.Sign(ctx, c))
	})
}

func TestLateReplyDoesNotProveAJWTThatWasSignedOutAndGivenAgain(t *testing.T) {
	for _, late := range []string{"Dynamic", "the store"} {
		t.Run(late, func(t *testing.T) {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
				store, ctx, jwt := &slowReply{Store: new(tokenstate.Memory)}, t.Context(), r.Cfg.Session
				r.Intercept("/users/mfa/methods", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
					defer time.Sleep(time.Second)
					return next.RoundTrip(req)
				})
				r.Cfg.Store = store
				c, owner := r.Client(), clientWith(r, "")
				rig.Equal(t, rig.SessionOf(t, c), jwt)
				slow, _ := rig.Start(t, func(ctx context.Context) error {
					if late == "Dynamic" {
						rig.Do(t, c.Transport(), r.Request(ctx, "GET users/mfa/methods", ""))
						return nil
					}
					jwt = r.User.Config().Session
					store.delay.Store(int64(time.Second))
					return c.SetSession(ctx, jwt)
				})
				rig.OK(t, c.SignOut(ctx), c.SetSession(ctx, jwt)) // an empty store takes any JWT
				rig.OK(t, <-slow)
				rig.OK(t, owner.SignIn(ctx, r.ByEmail()), owner.Elevate(ctx, stepup.ScopeWalletExport))
				rig.Is(t, r.Export(ctx, c), stepup.ErrSessionExpired)
			})
		})
	}
}
