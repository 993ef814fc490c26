package session_test

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/tokenstate"
)

// replica returns a client of store that is given jwt, and its link to the store.
func replica(r *rig.Rig, store *rig.SharedStore, jwt string) (*stepup.Client, *rig.StoreLink) {
	link := store.Link()
	r.Cfg.Store, r.Cfg.Session = link, jwt
	return r.Client(), link
}

func accepted(r *rig.Rig, jwt string) bool {
	status, _ := rig.Do(r.T, r.Config().Base, r.Request(r.T.Context(), "GET users", "", "Authorization", "Bearer "+jwt))
	return status == http.StatusOK
}

func revoked(r *rig.Rig) string {
	jwt := r.User.Config().Session
	rig.Do(r.T, r.Config().Base, r.Request(r.T.Context(), "POST revoke", "", "Authorization", "Bearer "+jwt))
	return jwt
}

func forgeries(r *rig.Rig) map[string]string {
	genuine, tomorrow := rig.ClaimsOf(r.Cfg.Session), r.Now().Add(24*time.Hour).Unix()
	return map[string]string{
		"unsigned and old": rig.JWT(jwt.MapClaims{"sub": r.User.ID, "iat": 1}),
		"dated tomorrow":   rig.JWT(jwt.MapClaims{"sub": r.User.ID, "iat": tomorrow, "sid": genuine.SessionID, "originalSid": genuine.OriginalID}),
		"altered":          r.Cfg.Session[:len(r.Cfg.Session)-8] + "AAAAAAAA",
		"revoked":          revoked(r),
		"another user's":   rig.JWT(jwt.MapClaims{"sub": "someone", "iat": tomorrow}),
	}
}

func TestRefusedJWTGainsNothingFromAStoreAndHarmsNobody(t *testing.T) {
	r, store, ctx := rig.New(t), new(rig.SharedStore), t.Context()
	r.User.AddTOTP()
	forged := forgeries(r)
	owner, _ := replica(r, store, r.Cfg.Session)
	rig.OK(t, owner.Elevate(ctx, stepup.ScopeWalletExport))
	before := store.Writes.Load()
	for name, jwt := range forged {
		r.Cfg.OnSession = func(told string) { rig.Equal(t, told, "") }
		c, _ := replica(r, store, jwt)
		status, _ := rig.Do(t, c.Transport(), r.Request(ctx, "GET nonce", "")) // it answers anyone, and so proves nothing
		rig.Equal(t, status, 200)
		status, _ = rig.Do(t, c.Transport(), r.Request(ctx, "GET users", ""))
		rig.Equal(t, status, 401)
		for _, err := range []error{
			r.Export(ctx, c), rig.Err(c.RecoveryCodes(ctx)), rig.Err(c.Token(ctx, stepup.ScopeWalletExport)), c.SetSession(ctx, jwt),
		} {
			rig.Is(t, err, stepup.ErrSessionExpired)
		}
		rig.Equal(t, rig.SessionOf(t, c), jwt)
		rig.OK(t, c.SignOut(ctx))
		if rig.SessionOf(t, c) != "" || store.Writes.Load() != before {
			t.Errorf("a JWT that is %s read or wrote the store", name)
		}
	}
	rig.OK(t, r.Export(ctx, owner))
	r.Prompted(1)
}

func TestForgedSeedOpensNothingThatComesLater(t *testing.T) {
	for _, byIdentity := range []bool{false, true} {
		r, ctx := rig.New(t), t.Context()
		good := r.Cfg.Session
		for name, jwt := range forgeries(r) {
			store := new(rig.SharedStore)
			r.Cfg.Identity = stepup.Identity{}
			early, _ := replica(r, store, jwt)
			rig.Do(t, early.Transport(), r.Request(ctx, "GET nonce", "")) // it seeds the store, and gets a 200
			rig.Equal(t, store.Peek().Session, jwt)

			given := good
			if byIdentity {
				given, r.Cfg.Identity = "", r.ByEmail()
			}
			owner, _ := replica(r, store, given)
			rig.OK(t, owner.Elevate(ctx, stepup.ScopeWalletExport))

			r.Cfg.Identity = stepup.Identity{}
			late, _ := replica(r, store, jwt)
			for _, c := range []*stepup.Client{early, late} {
				if err := r.Export(ctx, c); !errors.Is(err, stepup.ErrSessionExpired) || rig.SessionOf(t, c) != jwt {
					t.Errorf("a seed that is %s got %v", name, err)
				}
			}
		}
		r.Count(rig.Export, 0)
	}
}

func TestBotRestartsWithItsFirstJWTOrOneOfTheLatestEight(t *testing.T) {
	r, store := rig.New(t), new(rig.SharedStore)
	jwts := []string{r.Cfg.Session}
	c, _ := replica(r, store, jwts[0])
	for range 10 {
		r.Advance(61 * time.Minute)
		rig.OK(t, r.Sign(t.Context(), c))
		jwts = append(jwts, rig.SessionOf(t, c))
	}
	for i, jwt := range jwts {
		restarted, _ := replica(r, store, jwt)
		if err := r.Sign(t.Context(), restarted); (err == nil) != (i == 0 || i > 2) {
			t.Errorf("a restart with JWT %d got %v", i, err)
		}
	}
}

func TestDescentDoesNotOpenALaterSignIn(t *testing.T) {
	r, store, ctx := rig.New(t), new(rig.SharedStore), t.Context()
	first := r.Cfg.Session
	owner, _ := replica(r, store, first)
	r.Advance(61 * time.Minute)
	rig.OK(t, r.Sign(ctx, owner))
	r.User.RevokeSessions()
	thief, _ := replica(r, store, first)
	rig.Is(t, r.Sign(ctx, thief), stepup.ErrSessionExpired)

	rig.OK(t, owner.SignIn(ctx, r.ByEmail()))
	rig.Is(t, r.Sign(ctx, thief), stepup.ErrSessionExpired)
}

func TestAcceptedJWTSharesTheStoreAndItsApprovals(t *testing.T) {
	r, store, ctx := rig.New(t), new(rig.SharedStore), t.Context()
	older := r.Cfg.Session
	r.Advance(time.Minute)
	first, _ := replica(r, store, r.User.Config().Session)
	rig.OK(t, first.Elevate(ctx, stepup.ScopeCredentialUnlink))
	newer := rig.SessionOf(t, first)
	second, _ := replica(r, store, older)
	rig.Must(second.Credentials(ctx))(t) // unlike an unlink, its reply brings no session
	rig.Equal(t, rig.SessionOf(t, second), newer)
	rig.OK(t, second.Unlink(ctx, r.Spare()))
	r.Prompted(1)
	rig.Equal(t, rig.SessionOf(t, second), rig.SessionOf(t, first))
}

func TestClientNeverActsWithAnotherUsersStoredSession(t *testing.T) {
	r, store, ctx := rig.New(t), new(rig.SharedStore), t.Context()
	ada, _ := replica(r, store, r.Cfg.Session)
	rig.Must(ada.Credentials(ctx))(t)
	bob, _ := replica(r, store, r.NewUser().Config().Session)
	rig.Must(bob.Credentials(ctx))(t)

	rig.Is(t, rig.Err(ada.Credentials(ctx)), stepup.ErrSessionExpired)
	rig.Equal(t, rig.SessionOf(t, ada), "")
	rig.OK(t, ada.SignOut(ctx), rig.Err(bob.Credentials(ctx)))
}

func TestDeadStoredSessionGivesWayToAGoodOne(t *testing.T) {
	r, store := rig.New(t), new(rig.SharedStore)
	older := r.Cfg.Session
	r.Advance(time.Minute)
	first, _ := replica(r, store, r.User.Config().Session)
	rig.OK(t, r.Sign(t.Context(), first))
	rig.Do(t, first.Transport(), r.Request(t.Context(), "POST revoke", ""))

	second, _ := replica(r, store, older)
	rig.OK(t, r.Sign(t.Context(), second), r.Sign(t.Context(), first))
	rig.Equal(t, store.Peek().Session, older)
}

// The first release stored a Login with no digests.
func TestStateOfTheFirstReleaseAdoptsOneSignedJWT(t *testing.T) {
	r, store, ctx := rig.New(t), new(rig.SharedStore), t.Context()
	first, unrelated := r.Cfg.Session, revoked(r)
	forged := forgeries(r)
	delete(forged, "revoked")
	c := r.Client()
	for range 3 { // until the first JWT has expired too
		r.Advance(61 * time.Minute)
		rig.OK(t, r.Sign(ctx, c))
	}
	legacy := tokenstate.State{Session: rig.SessionOf(t, c), Login: "RANDOM"}
	legacy.Add(tokenstate.Token{
		JWT: rig.Must(c.Token(ctx, stepup.ScopeWalletExport))(t), Scopes: []string{"wallet:export"}, SingleUse: true,
		ExpiresAt: r.Now().Add(time.Minute), For: `export the private key of wallet "` + r.User.WalletID + `"`,
	}, r.Now())
	editState(t, store.Link(), func(s *tokenstate.State) { *s = legacy })
	r.Cfg.Prompt = nil
	for _, jwt := range forged {
		intruder, _ := replica(r, store, jwt)
		rig.Is(t, r.Export(ctx, intruder), stepup.ErrSessionExpired)
	}
	upgraded, _ := replica(r, store, first)
	rig.OK(t, r.Export(ctx, upgraded))
	rig.Equal(t, strings.HasPrefix(store.Peek().Login, "RANDOM."), true)

	second, _ := replica(r, store, unrelated)
	rig.Is(t, r.Sign(ctx, second), stepup.ErrSessionExpired)
}

func TestReplicasStaySignedInWhenTheStoreIsAwayAroundARefresh(t *testing.T) {
	for _, fault := range []rig.StoreFault{rig.StoreDown, rig.StoreFrozen, rig.StoreLosesReplies, rig.StoreWritesLate} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			store := new(rig.SharedStore)
			a, link := replica(r, store, r.Cfg.Session)
			r.Cfg.DisableRefresh = true
			b, _ := replica(r, store, r.Cfg.Session)
			rig.OK(t, r.Sign(t.Context(), a), r.Sign(t.Context(), b))
			r.Advance(61 * time.Minute)

			link.Fail(fault, 1) // after the refresh has been marked as begun
			time.AfterFunc(2*time.Second, func() { link.Fail(rig.StoreWorks, 0) })
			first, leave := rig.Start(t, func(ctx context.Context) error { return r.Sign(ctx, a) })
			leave() // nothing more is asked of this replica
			rig.Equal(t, errors.Is(<-first, stepup.ErrSessionExpired), false)
			r.Count(rig.Refresh, 1)
			rig.OK(t, r.Sign(t.Context(), b))
			time.Sleep(3 * time.Second)
			rig.Equal(t, accepted(r, store.Peek().Session), true)
		})
	}
}

// leaky is a store whose turns exclude nobody, as when a lease runs out in an outage.
type leaky struct{ *rig.StoreLink }

func (leaky) Lock(ctx context.Context, _ tokenstate.Turn) (context.Context, func(), error) {
	return ctx, func() {}, nil
}

func TestRefusedReplicaWaitsForARefreshThatHasLostItsTurn(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		store := new(rig.SharedStore)
		a, link := replica(r, store, r.Cfg.Session)
		r.Cfg.Store = leaky{store.Link()}
		b := r.Client()
		rig.OK(t, r.Sign(t.Context(), a))
		r.Advance(61 * time.Minute)
		link.Fail(rig.StoreDown, 1)
		rig.Is(t, r.Sign(t.Context(), a), tokenstate.ErrUnavailable)
		time.AfterFunc(2*time.Second, func() { link.Fail(rig.StoreWorks, 0) })
		rig.OK(t, r.Sign(t.Context(), b))
	})
}

func TestSignOutWhileTheStoreIsAway(t *testing.T) {
	for _, fault := range []rig.StoreFault{rig.StoreDown, rig.StoreFrozen} {
		signOut := func(t *testing.T, r *rig.Rig, before, during func(other *stepup.Client)) (*rig.SharedStore, *stepup.Client) {
			store := new(rig.SharedStore)
			a, link := replica(r, store, r.Cfg.Session)
			b, _ := replica(r, store, r.Cfg.Session)
			rig.OK(t, r.Sign(t.Context(), a))
			before(b)
			link.Fail(fault, 0)
			rig.Equal(t, a.SignOut(t.Context()) != nil, true)
			during(b)
			link.Fail(rig.StoreWorks, 0)
			time.Sleep(time.Second) // and no call is made
			rig.Equal(t, rig.SessionOf(t, a), "")
			return store, b
		}
		t.Run("spares a later sign-in", func(t *testing.T) {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
				_, b := signOut(t, r, func(*stepup.Client) {}, func(b *stepup.Client) { rig.OK(t, b.SignIn(t.Context(), r.ByEmail())) })
				rig.OK(t, r.Sign(t.Context(), b))
			})
		})
		t.Run("revokes a refresh that it had not seen", func(t *testing.T) {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
				var unseen string
				store, _ := signOut(t, r, func(b *stepup.Client) {
					r.Advance(61 * time.Minute)
					rig.OK(t, r.Sign(t.Context(), b))
					unseen = rig.SessionOf(t, b)
				}, func(*stepup.Client) {})
				rig.Equal(t, store.Peek().Session, "")
				rig.Equal(t, accepted(r, unseen), false)
			})
		})
	}
}

func TestLateWriteDoesNotUndoASignOut(t *testing.T) {
	r, store := rig.New(t), new(rig.SharedStore)
	c, link := replica(r, store, "")
	link.Fail(rig.StoreWritesLate, 0)
	rig.Is(t, c.SignIn(t.Context(), r.ByEmail()), tokenstate.ErrUnavailable)
	link.Fail(rig.StoreWorks, 0)
	rig.OK(t, c.SignOut(t.Context()))
	store.LandLateWrites()
	rig.Equal(t, store.Peek().Session, "")
}

func TestFrozenStoreDelaysNoCallPastItsDeadline(t *testing.T) {
	for writes := range 4 {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			c, link := replica(r, new(rig.SharedStore), r.Cfg.Session)
			r.Advance(time.Minute)
			link.Fail(rig.StoreFrozen, writes)
			for _, call := range []func(context.Context) error{
				r.Unlinking(c), rig.Exporting(c, r.User.WalletID), c.SignOut,
				func(ctx context.Context) error { return c.SetSession(ctx, r.User.Config().Session) },
				func(ctx context.Context) error { return c.SignIn(ctx, r.ByEmail()) },
			} {
				ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
				began := time.Now()
				_ = call(ctx)
				cancel()
				rig.Equal(t, time.Since(began) <= 300*time.Millisecond, true)
			}
			link.Fail(rig.StoreWorks, 0)
			time.Sleep(time.Minute)
		})
	}
}

func TestReplicasWhoseClocksDifferMakeNoExtraProof(t *testing.T) {
	r, store := rig.New(t), new(rig.SharedStore)
	r.SetPolicy(stepup.ScopeWalletSign, rig.MultiUse)
	prompt := r.Cfg.Prompt
	for i, off := range []time.Duration{-5 * time.Hour, 0, 5 * time.Hour, 30 * time.Minute, 9 * time.Hour} {
		if r.Cfg.Prompt = prompt; i > 2 {
			r.Cfg.Prompt = nil // a challenge would be a wasted proof too
		}
		r.Cfg.Now = func() time.Time { return r.Now().Add(off) }
		c, _ := replica(r, store, r.Cfg.Session)
		rig.OK(t, r.Sign(t.Context(), c), r.Sign(t.Context(), c))
	}
	r.Prompted(1)
	r.Count(rig.Sign, 10)
}

func TestHungRefreshTimesNoCallOut(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Intercept("/refresh", func(req *http.Request, _ http.RoundTripper) (*http.Response, error) {
			<-req.Context().Done()
			return nil, req.Context().Err()
		})
		c := r.Client()
		r.Advance(61 * time.Minute)
		for range 12 {
			ctx, cancel := context.WithTimeout(t.Context(), 1500*time.Millisecond)
			rig.OK(t, r.Sign(ctx, c))
			cancel()
		}
		time.Sleep(time.Minute)
	})
}

func TestRefreshWinsOverARacingProofWithANewerJWT(t *testing.T) {
	for _, proofLandsFirst := range []bool{true, false} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			r.User.AddTOTP()
			r.Intercept("/auth/recovery", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
				r.Advance(61*time.Minute + time.Second)
				defer r.Advance(-time.Second) // so the refresh's JWT is a second older
				return next.RoundTrip(req)
			})
			releaseProof, releaseRefresh := r.HoldReplies("/auth/recovery"), r.HoldReplies("/refresh")
			c := r.With(mfa.RecoveryCode(r.User.Answer))
			proof, _ := rig.Start(t, func(ctx context.Context) error { return c.Elevate(ctx, stepup.ScopeCredentialLink) })
			sign, _ := rig.Start(t, func(ctx context.Context) error { return r.Sign(ctx, c) })
			r.Count(rig.Refresh, 1)
			if !proofLandsFirst {
				releaseProof, releaseRefresh = releaseRefresh, releaseProof
			}
			releaseProof()
			synctest.Wait()
			releaseRefresh()
			rig.OK(t, <-proof, <-sign)
			rig.Equal(t, accepted(r, rig.SessionOf(t, c)), true)
		})
	}
}
