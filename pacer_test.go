package stepup_test

import (
	"context"
	"crypto/ed25519"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

// leastTime is how soon Dynamic's limits allow that many requests to have been made.
func leastTime(requests int) time.Duration {
	sent := make([]time.Duration, requests)
	for i := 1; i < requests; i++ {
		sent[i] = sent[i-1]
		for count, window := range map[int]time.Duration{60: 10 * time.Second, 250: time.Minute, 500: 5 * time.Minute} {
			if i >= count {
				sent[i] = max(sent[i], sent[i-count]+window)
			}
		}
	}
	return sent[requests-1]
}

func TestPacedBurstLosesNoCallAndWastesLittleTime(t *testing.T) {
	for name, test := range map[string]struct {
		policy  stepuptest.Policy
		totp    bool
		latency time.Duration
	}{
		"not enforced":                    {},
		"multi-use":                       {policy: rig.MultiUse},
		"single-use, by wallet":           {policy: rig.SingleUse},
		"single-use, by TOTP":             {policy: rig.SingleUse, totp: true},
		"single-use, over a slow network": {policy: rig.SingleUse, latency: 150 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
				r.Configure(stepuptest.Settings{RateLimits: true})
				r.SetPolicy(stepup.ScopeWalletSign, test.policy)
				r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
					time.Sleep(test.latency * time.Duration(len(req.URL.Path)%3)) // so requests overtake each other
					return next.RoundTrip(req)
				})
				pacer := stepup.NewPacer()
				var clients [50]*stepup.Client
				var wallets [50]string
				for i := range clients {
					user := r.NewUser()
					signer := rig.Must(reauth.SolanaSigner(newEd25519(t)))(t)
					user.Add(reauth.WalletIdentity(signer).Credential)
					if test.totp {
						user.AddTOTP()
					}
					cfg := user.Config()
					cfg.Base, cfg.Pacer, cfg.Prompt = r.Cfg.Base, pacer, stepup.Auto(reauth.Wallet(signer), mfa.TOTP(user.Answer))
					clients[i], wallets[i] = rig.Must(stepup.New(cfg))(t), user.WalletID
				}
				began := time.Now()
				rig.OK(t, rig.All(200, func(i int) error {
					return rig.Closed(clients[i%50].OpenSigningRoom(t.Context(), stepup.SignRequest{WalletID: wallets[i%50], Message: "m"}))
				})...)
				sent := r.Requests("")
				for _, req := range sent {
					rig.Equal(t, req.Status, 200)
				}
				ratio := float64(time.Since(began)) / float64(leastTime(len(sent)))
				t.Logf("%d requests in %v, which is %.2f times the least", len(sent), time.Since(began), ratio)
				rig.Equal(t, ratio <= 1.25, true)
			})
		})
	}
}

func paced(r *rig.Rig, requests int) *stepup.Client {
	r.Cfg.Pacer = stepup.NewPacer(stepup.Limit{Requests: requests, Per: 10 * time.Minute})
	return r.Client()
}

func TestCallThatThePacerCannotSendInTimeFailsAtOnceBeforeAPrompt(t *testing.T) {
	for _, places := range []int{1, 2, 4} { // it runs out at the user, at the reservation, and within the reservation
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			c := paced(r, places)
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			began := time.Now()
			err := r.Export(ctx, c)
			rig.Is(t, err, stepup.ErrRateLimited)
			refusal, _ := errors.AsType[*stepup.APIError](err)
			rig.Equal(t, refusal != nil && refusal.RetryAfter > 10*time.Minute && !errors.Is(err, stepup.ErrOutcomeUnknown), true)
			rig.Equal(t, time.Since(began), 0)
			r.Prompted(0)
		})
	}
}

func TestOneCallersDeadlineDoesNotFailAnotherWhoCanWait(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		release := r.HoldReplies("/check")
		c := paced(r, 4)
		hurried, _ := rig.Start(t, func(ctx context.Context) error {
			ctx, cancel := context.WithTimeout(ctx, time.Minute)
			defer cancel()
			return r.Export(ctx, c)
		})
		patient, _ := rig.Start(t, rig.Exporting(c, r.User.WalletID))
		release()
		rig.Is(t, <-hurried, stepup.ErrRateLimited)
		rig.OK(t, <-patient) // ten minutes count against no timeout of the client's
	})
}

func TestStepUpKeepsItsPlacesWhileThePersonTypes(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		p := r.Seat()
		c := paced(r, 5)
		began := time.Now()
		export, _ := rig.Start(t, rig.Exporting(c, r.User.WalletID))
		others, _ := rig.Start(t, func(ctx context.Context) error { return rig.Err(c.Factors(ctx)) })
		time.Sleep(30 * time.Second)
		p.Decide <- nil
		rig.OK(t, <-export)
		rig.Equal(t, time.Since(began), 30*time.Second)
		rig.OK(t, <-others)
	})
}

func TestPlacesThatAPromptDoesNotUseGoBack(t *testing.T) {
	for _, walksAway := range []bool{false, true} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			p := r.Seat()
			c := paced(r, 5)
			began := time.Now()
			export, _ := rig.Start(t, rig.Exporting(c, r.User.WalletID))
			if !walksAway {
				p.Decide <- rig.ErrDeclined
			}
			rig.OK(t, rig.All(3, func(int) error { return rig.Err(c.Factors(t.Context())) })...)
			rig.Equal(t, time.Since(began), map[bool]time.Duration{true: time.Minute}[walksAway])
			if walksAway {
				p.Decide <- rig.ErrDeclined
			}
			rig.Is(t, <-export, rig.ErrDeclined)
		})
	}
}

func TestTooManyRequestsPausesThePacerUnlessItIsALockOut(t *testing.T) {
	for code, pause := range map[string]time.Duration{"": 45 * time.Second, "mfa_rate_limited": 0} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			first, second := paced(r, 100), r.Client()
			fault := rig.TooMany("GET users", "45", 1)
			fault.Body = `{"error":"Slow down","code":"` + code + `"}`
			r.Inject(fault)
			rig.Is(t, rig.Err(first.Credentials(t.Context())), stepup.ErrRateLimited)
			began := time.Now()
			rig.Must(second.EmbeddedWallet(t.Context(), r.User.WalletID, r.User.Delegation()))(t) // not under /sdk
			rig.Equal(t, time.Since(began), 0)
			rig.Must(second.Credentials(t.Context()))(t)
			rig.Equal(t, time.Since(began), pause)
		})
	}
}

func TestSignOutStopsARequestThatWaitsInThePacer(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		c := paced(r, 1)
		rig.Must(c.Factors(t.Context()))(t)
		waiting, _ := rig.Start(t, func(ctx context.Context) error { return rig.Err(c.RecoveryCodes(ctx)) })
		rig.OK(t, c.SignOut(t.Context()))
		rig.Is(t, <-waiting, stepup.ErrSessionExpired)
		r.Count("GET users/mfa/recovery", 0)
	})
}

func TestPacerWithABadLimitIsRefused(t *testing.T) {
	_, err := stepup.New(stepup.Config{EnvironmentID: "env", Pacer: stepup.NewPacer(stepup.Limit{Requests: 5})})
	rig.Is(t, err, stepup.ErrInvalidInput)
}

func newEd25519(t *testing.T) ed25519.PrivateKey {
	_, key, err := ed25519.GenerateKey(nil)
	rig.OK(t, err)
	return key
}

// signAsFiftyOwners has 50 clients of one pacer each sign in and then sign with a
// delegated wallet by an assertion, within a minute. That is 200 paced requests, of the
// 250 that a minute allows.
func signAsFiftyOwners(r *rig.Rig) {
	r.Configure(stepuptest.Settings{RateLimits: true})
	r.SetPolicy(stepup.ScopeWalletSign, rig.SingleUse)
	_, signer, _ := ed25519.GenerateKey(nil)
	key := reauth.AssertionKey{Signer: signer, KeyID: "key", Issuer: "app"}
	r.Trust(key.KeyID, key.Issuer, signer.Public())
	pacer := stepup.NewPacer()
	ctx, cancel := context.WithTimeout(r.T.Context(), time.Minute)
	defer cancel()
	rig.OK(r.T, rig.All(50, func(int) error {
		user := r.NewUser()
		user.Add(stepup.Credential{Kind: stepup.KindExternal, Username: user.ID})
		cfg := r.Config()
		cfg.Base, cfg.Pacer, cfg.Prompt = r.Cfg.Base, pacer, stepup.Auto(reauth.Assertion(key.Sign))
		cfg.Identity = reauth.ExternalIdentity(user.ID, key.Sign)
		c, err := stepup.New(cfg)
		if err != nil {
			return err
		}
		request := stepup.SignRequest{WalletID: user.WalletID, Message: "m", Delegation: user.Delegation()}
		return rig.Closed(c.OpenSigningRoom(ctx, request))
	})...)
	r.Count("", 200+50) // the signatures themselves are not paced
}

func TestPlacesThatMayGoUnusedAreNoReasonToRefuseACall(t *testing.T) {
	for _, latency := range []time.Duration{0, time.Millisecond, 150 * time.Millisecond} {
		rig.Bubble(t, func(_ *testing.T, r *rig.Rig) {
			r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
				time.Sleep(latency)
				return next.RoundTrip(req)
			})
			signAsFiftyOwners(r)
		})
	}
}

// This one runs on the real clock, where the limits make it take over 30 seconds.
func BenchmarkFiftyOwnersShareAPacer(b *testing.B) {
	for b.Loop() {
		signAsFiftyOwners(rig.New(b))
	}
}

func TestTooManyCodesPausesOnlyCodeSends(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Configure(stepuptest.Settings{RouteLimits: true})
		r.Cfg.Pacer = stepup.NewPacer(stepup.Limit{Requests: 5, Per: time.Second})
		c := r.Client()
		for range 3 {
			rig.OK(t, r.Export(t.Context(), c))
		}
		rig.Is(t, r.Export(t.Context(), c), stepup.ErrRateLimited)
		time.Sleep(2 * time.Second)

		hurried, cancel := context.WithTimeout(t.Context(), 30*time.Second)
		defer cancel()
		ch := rig.Must(c.Check(hurried, stepup.ScopeWalletExport))(t)
		rig.Says(t, rig.Err(ch.Begin(hurried, ch.Credentials[0], reauth.Email(nil))), "from Config.Pacer")
		patient, _ := rig.Start(t, rig.Exporting(c, r.User.WalletID))
		time.Sleep(2 * time.Second)

		// The call that waits for its code holds no place meanwhile.
		began := time.Now()
		r.Cfg.Session = r.NewUser().Config().Session
		other := r.Client()
		rig.OK(t, rig.All(4, func(int) error { return rig.Err(other.Factors(t.Context())) })...)
		rig.OK(t, other.SignOut(t.Context()))
		rig.Equal(t, time.Since(began), 0)

		rig.OK(t, <-patient)
		r.Count(rig.Send, 5)
	})
}
