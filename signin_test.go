package stepup_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
)

func TestSignInByEachIdentityFinishesMFA(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	key := reauth.AssertionKey{Signer: rig.NewKey(t), KeyID: "k", Issuer: "app"}
	r.Trust("k", "app", key.Signer.Public())
	r.Cfg.Session = ""
	for i, id := range []stepup.Identity{
		r.ByEmail(),
		reauth.PhoneIdentity(reauth.Phone{CallingCode: "+44", Number: "(7700) 900-123"}, r.User.Answer),
		reauth.WalletIdentity(rig.NewWallet(t, "1")),
		reauth.ExternalIdentity("u1", key.Sign),
	} {
		if i > 0 {
			r.User.Add(id.Credential)
		}
		c := r.Client()
		rig.OK(t, c.SignIn(t.Context(), id), r.Sign(t.Context(), c))
		r.Prompted(i + 1)
	}
}

func TestSignInWithoutAPromptReturnsTheMFAChallenge(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	r.Cfg.Session, r.Cfg.Prompt = "", nil
	first := travel(t, rig.Must(r.Client().BeginSignIn(t.Context(), r.ByEmail()))(t))
	c := r.Client()
	err := c.Finish(t.Context(), first, reauth.Email(nil), codeFor(r, first))
	rig.Equal(t, rig.SessionOf(t, c), "")

	ch := rig.ChallengeOf(t, err)
	second := travel(t, rig.Must(ch.Begin(t.Context(), ch.Credentials[0], mfa.TOTP(nil)))(t))
	c = r.Client()
	rig.OK(t, c.Finish(t.Context(), second, mfa.TOTP(nil), codeFor(r, second)), r.Sign(t.Context(), c))
}

func TestSessionInACookieIsAdoptedAndSentBack(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{CookieOnly: true})
	given := r.Client()
	r.Cfg.Session = ""
	signedIn := r.Client()
	rig.OK(t, signedIn.SignIn(t.Context(), r.ByEmail()))
	r.Advance(90 * time.Minute)
	for _, c := range []*stepup.Client{given, signedIn} {
		rig.OK(t, r.Sign(t.Context(), c), r.Export(t.Context(), c), c.SignOut(t.Context()))
	}
	r.Count(rig.Refresh, 2)
	for _, req := range r.Requests("") {
		rig.Equal(t, req.Status/100, 2)
	}
}

func TestSessionGoesAsACookieOnceItHasComeAsOne(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	rig.OK(t, c.SignIn(t.Context(), r.ByEmail())) // its reply has the session in the body
	r.Configure(stepuptest.Settings{CookieOnly: true})
	rig.OK(t, c.SignIn(t.Context(), r.ByEmail()), r.Sign(t.Context(), c))
}

func TestSessionGoesAsACookieOnlyWhereTheEnvironmentMayUseOne(t *testing.T) {
	r := rig.New(t)
	var cookies []string
	r.Intercept("/signMessage", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		cookies = append(cookies, strings.ReplaceAll(req.Header.Get("Cookie"), r.Cfg.Session, "JWT"))
		return next.RoundTrip(req)
	})
	c := r.Client()
	rig.Do(t, c.Transport(), rawSign(t.Context(), r, "Cookie", "a=b"))
	rig.Do(t, c.Transport(), rawSign(t.Context(), r, "Cookie", "DYNAMIC_JWT_TOKEN=mine"))
	rig.OK(t, c.AcknowledgeRecoveryCodes(t.Context()), r.Sign(t.Context(), c)) // its reply has the session in the body
	rig.Equal(t, strings.Join(cookies, "|"), "a=b; DYNAMIC_JWT_TOKEN=JWT|DYNAMIC_JWT_TOKEN=mine|")
}

func TestDeviceIsRegisteredOnceByTheEmailedLink(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	r.Configure(stepuptest.Settings{DeviceRegistration: true})
	r.Cfg.Session = ""
	rig.Says(t, r.Client().SignIn(t.Context(), r.ByEmail()), "device registration", "Config.DeviceKey")
	rig.Says(t, r.Client().RegisterDevice(t.Context(), "token"), "needs Config.DeviceKey")

	r.Cfg.DeviceKey = rig.NewKey(t)
	c := r.Client()
	rig.Is(t, c.SignIn(t.Context(), r.ByEmail()), stepup.ErrDeviceRegistration)
	rig.Equal(t, rig.SessionOf(t, c), "")
	inbox := r.Inbox(r.User.Email)
	link := inbox[len(inbox)-1].Link

	stranger := r.Cfg
	stranger.DeviceKey = rig.NewKey(t)
	rig.Is(t, rig.Must(stepup.New(stranger))(t).RegisterDevice(t.Context(), link), stepup.ErrProofExpired)
	rig.Says(t, c.RegisterDevice(t.Context(), "https://app.example.com/"), "deviceRegistrationToken")
	r.Inject(stepuptest.Fault{Route: "GET nonces", Status: 200, Body: `{}`})
	rig.Says(t, c.RegisterDevice(t.Context(), link), "no nonce")
	r.Inject(stepuptest.Fault{Route: "POST deviceRegistration", Status: 200, Body: `{"user":{"id":"someone-else"}}`})
	rig.Says(t, c.RegisterDevice(t.Context(), link), "another user")

	c = r.Client() // a later run of the same program
	rig.OK(t, c.RegisterDevice(t.Context(), " "+link+"\n"), r.Export(t.Context(), c))
	rig.OK(t, r.Client().SignIn(t.Context(), r.ByEmail()))

	r.Cfg.DeviceKey = rig.Must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))(t)
	rig.Says(t, rig.Err(stepup.New(r.Cfg)), "P-256")
}

func TestLateAutomaticSignInYieldsToANewUser(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		release := r.HoldReplies("/signin")
		r.Cfg.Session, r.Cfg.Identity = "", r.ByEmail()
		c := r.Client()
		done, _ := rig.Start(t, func(ctx context.Context) error { return r.Sign(ctx, c) })
		b := r.NewUser().Config().Session
		rig.OK(t, c.SetSession(t.Context(), b))
		release()
		rig.Is(t, <-done, stepup.ErrSessionExpired)
		if rig.SessionOf(t, c) != b {
			t.Error("user B's session was replaced by the late sign-in of user A")
		}
	})
}

func TestOneNoToASignInAnswersEveryUnlink(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		var asks atomic.Int32
		r.Cfg.Identity = reauth.EmailIdentity(r.User.Email, func(context.Context, stepup.CodeRequest) (string, error) {
			asks.Add(1)
			time.Sleep(time.Second)
			return "", rig.ErrDeclined
		})
		c := r.Client()
		id := r.Spare()
		r.User.RevokeSessions()
		rig.All(20, func(int) error { return c.Unlink(t.Context(), id) })
		rig.Equal(t, asks.Load(), 1)
		rig.Equal(t, len(r.Requests(rig.Send)), 1)
	})
}

func TestAutomaticSignInWaitsForAnOpenPrompt(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		p := r.Seat()
		r.Cfg.Identity = reauth.EmailIdentity(r.User.Email, func(ctx context.Context, q stepup.CodeRequest) (string, error) {
			if p.Open.Load() > 0 {
				t.Error("the sign-in asks for a code while the step-up prompt is open")
			}
			return r.User.Answer(ctx, q)
		})
		c := r.Client()
		done, _ := rig.Start(t, rig.Exporting(c, r.User.WalletID))
		r.User.RevokeSessions()
		other, _ := rig.Start(t, func(ctx context.Context) error { return rig.Err(c.Credentials(ctx)) })
		p.Decide <- rig.ErrDeclined
		rig.Is(t, <-done, rig.ErrDeclined)
		rig.OK(t, <-other)
	})
}

func TestSharedSignInLastsWhileAnyoneWaits(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Cfg.Session, r.Cfg.Identity = "", reauth.EmailIdentity(r.User.Email, func(ctx context.Context, q stepup.CodeRequest) (string, error) {
			select {
			case <-time.After(20 * time.Second):
				return r.User.Answer(ctx, q)
			case <-ctx.Done():
				return "", ctx.Err()
			}
		})
		c := r.Client()
		var all []<-chan error
		for i := range 6 {
			d, _ := rig.Start(t, func(ctx context.Context) error {
				if i < 5 {
					var cancel func()
					ctx, cancel = context.WithTimeout(ctx, 10*time.Second)
					defer cancel()
				}
				return r.Sign(ctx, c)
			})
			all = append(all, d)
			time.Sleep(time.Second)
		}
		for _, d := range all[:5] {
			rig.Is(t, <-d, context.DeadlineExceeded)
		}
		rig.OK(t, <-all[5])
		rig.Equal(t, len(r.Requests(rig.Send)), 1)
	})
}

func TestSignInThatEndsItsGoroutineIsAnError(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		var asked atomic.Bool
		r.Cfg.Identity = reauth.EmailIdentity(r.User.Email, func(ctx context.Context, q stepup.CodeRequest) (string, error) {
			if !asked.Swap(true) {
				runtime.Goexit() // a panic here ends the process
			}
			return r.User.Answer(ctx, q)
		})
		c := r.Client()
		r.User.RevokeSessions()
		for i := range 2 {
			ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
			if err := r.Export(ctx, c); errors.Is(err, context.DeadlineExceeded) {
				t.Error("export", i, "hung")
			}
			cancel()
		}
	})
}

func TestAnotherUsersJWTCausesNoSignIn(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.User.AddTOTP()
		r.Cfg.Session, r.Cfg.Identity = "", r.ByEmail()
		rig.Do(t, r.Client().Transport(), r.Request(t.Context(), rig.Unlink, `{}`, "Authorization", "Bearer "+r.NewUser().Config().Session))
		r.Prompted(0)
		r.Count(rig.Send, 0)
	})
}

func TestSignInSendsNoCodeWhileTheStoreIsDown(t *testing.T) {
	r, store := rig.New(t), new(rig.SharedStore).Link()
	r.Cfg.Store = store
	store.Fail(rig.StoreDown, 0)
	rig.Is(t, r.Client().SignIn(t.Context(), r.ByEmail()), tokenstate.ErrUnavailable)
	r.Count("", 0)
}

func TestSignInPromptThatGivesNoProofIsAnError(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	r.Cfg.Prompt = func(context.Context, *stepup.Challenge) error { return nil }
	rig.Says(t, r.Client().SignIn(t.Context(), r.ByEmail()), "without a proof")
}

func TestSignInThatCannotBeFinishedSaysWhatItWants(t *testing.T) {
	wants := func(r *rig.Rig, route, scope string) {
		r.Inject(stepuptest.Fault{Route: route, Status: 200, Body: `{"jwt":"` + rig.JWT(jwt.MapClaims{"sub": r.User.ID, "scope": scope}) + `"}`})
	}
	r := rig.New(t)
	wants(r, rig.EmailSignIn, "userDataForm")
	rig.Says(t, r.Client().SignIn(t.Context(), r.ByEmail()), "unfinished: it wants userDataForm")

	wants(r, rig.EmailSignIn, "requiresAdditionalAuth")
	r.Inject(stepuptest.Fault{Route: "GET users/mfa/methods", Status: 200, Body: `{}`})
	rig.Says(t, r.Client().SignIn(t.Context(), r.ByEmail()), "yet to enrol a factor")

	r.User.AddTOTP()
	wants(r, rig.TOTP, "requiresAdditionalAuth")
	rig.Says(t, r.Client().SignIn(t.Context(), r.ByEmail()), "unfinished: it wants requiresAdditionalAuth")
}

func TestSignInFromAPromptCannotOpenAnother(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.User.AddTOTP()
		var c *stepup.Client
		r.Cfg.Prompt = func(ctx context.Context, _ *stepup.Challenge) error { return c.SignIn(ctx, r.ByEmail()) }
		c = r.Client()
		rig.Says(t, r.Export(t.Context(), c), "cannot open another prompt")
	})
}

func missingFrom(t *testing.T, err error) string {
	t.Helper()
	missing, ok := errors.AsType[*stepup.SignInError](err)
	if !ok {
		t.Fatalf("the error is %v, want a SignInError", err)
	}
	return fmt.Sprint(missing.Fields, missing.EnrollMFA, missing.SaveRecoveryCodes)
}

func TestUnfinishedSignInNamesWhatIsMissingAndCanBeFinished(t *testing.T) {
	for name, settings := range map[string]stepuptest.Settings{
		"plain":                      {},
		"with the customer's scopes": {ExtraScopes: []string{"orders:read", "beta"}},
		"with user:basic throughout": {BasicWhilePending: true},
		"in a cookie":                {CookieOnly: true},
	} {
		for _, automatic := range []bool{false, true} {
			t.Run(fmt.Sprint(name, automatic), func(t *testing.T) {
				r, ctx := rig.New(t), t.Context()
				settings.RequireMFA, settings.RequireSavedCodes = true, true
				settings.RequiredFields, settings.OptionalFields = []string{"firstName", "policiesConsent", "Team size"}, []string{"jobTitle"}
				r.Configure(settings)
				signIn := func(c *stepup.Client) error { return c.SignIn(ctx, r.ByEmail()) }
				if automatic { // it replaces a stored session that is dead
					r.User.RevokeSessions()
					r.Cfg.Identity, signIn = r.ByEmail(), func(c *stepup.Client) error { return r.Sign(ctx, c) }
				} else {
					r.Cfg.Session = ""
				}
				c := r.Client()
				rig.Equal(t, strings.HasSuffix(missingFrom(t, signIn(c)), "true false"), true)

				device := rig.Must(c.RegisterTOTP(ctx))(t)
				rig.OK(t, c.ConfirmTOTP(ctx, device.ID, rig.Must(mfa.NewGenerator(device.Secret))(t).Code(r.Now())))
				if !automatic {
					rig.Equal(t, strings.HasSuffix(missingFrom(t, r.Sign(ctx, c)), "false true"), true)
					rig.Is(t, r.Sign(ctx, c), stepup.ErrSessionExpired)
					rig.Equal(t, rig.SessionOf(t, c), "")
				}
				rig.Equal(t, len(rig.Must(c.RecoveryCodes(ctx))(t)), 10)
				rig.OK(t, c.AcknowledgeRecoveryCodes(ctx))

				err := c.UpdateProfile(ctx, map[string]string{"firstName": "Ada"})
				rig.Equal(t, missingFrom(t, err), "[policiesConsent Team size] false false")
				rig.Says(t, err, "UpdateProfile", "Team size")
				rig.Is(t, c.UpdateProfile(ctx, map[string]string{"policiesConsent": "maybe"}), stepup.ErrInvalidInput)
				rig.OK(t, c.UpdateProfile(ctx, map[string]string{"policiesConsent": "true", "Team size": "3"}), r.Sign(ctx, c))
				r.Count(rig.EmailSignIn, 1)
				r.Prompted(0)
			})
		}
	}
}

func TestLinkSuppliesWhatASignInWaitsFor(t *testing.T) {
	r, ctx := rig.New(t), t.Context()
	r.Configure(stepuptest.Settings{RequireMFA: true, RequiredFields: []string{"phoneNumber"}})
	r.Cfg.Session = ""
	c := r.Client()
	missingFrom(t, c.SignIn(ctx, r.ByEmail()))
	rig.Must(c.Link(ctx, passkey.Identity(new(passkey.Software))))(t)

	id := reauth.PhoneIdentity(reauth.Phone{CallingCode: "1", Number: "5551234242"}, nil)
	pending := travel(t, rig.Must(c.BeginLink(ctx, id))(t))
	c = r.Client()
	rig.OK(t, c.Finish(ctx, pending, id.Method, codeFor(r, pending)), r.Sign(ctx, c))
}

func TestFinishedSessionOutranksAnUnfinishedSignIn(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	r.Configure(stepuptest.Settings{RequiredFields: []string{"firstName"}})
	other := r.NewUser()
	missingFrom(t, c.SignIn(t.Context(), reauth.EmailIdentity(other.Email, other.Answer)))
	rig.OK(t, c.UpdateProfile(t.Context(), map[string]string{"firstName": "Ada"}))

	// The name went to the user who is signed in, so the other still lacks one.
	rig.OK(t, r.Client().SignIn(t.Context(), r.ByEmail()))
	missingFrom(t, r.Client().SignIn(t.Context(), reauth.EmailIdentity(other.Email, other.Answer)))
}

func TestBasicScopeBesideAPendingWordStillNeedsMFA(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	r.Configure(stepuptest.Settings{BasicWhilePending: true, ExtraScopes: []string{"orders:read"}})
	c := r.Client()
	rig.OK(t, c.SignIn(t.Context(), r.ByEmail()), r.Sign(t.Context(), c))
	r.Prompted(1)
}

func TestSignOutEndsAnUnfinishedSignIn(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{RequiredFields: []string{"firstName"}})
	r.Cfg.Session = ""
	c := r.Client()
	missingFrom(t, c.SignIn(t.Context(), r.ByEmail()))
	rig.OK(t, c.SignOut(t.Context()))
	rig.Is(t, c.UpdateProfile(t.Context(), map[string]string{"firstName": "Ada"}), stepup.ErrSessionExpired)
}

func TestDeviceLinkIsUnwrappedWithNoRequestToTheFilter(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{DeviceRegistration: true})
	r.Cfg.Session, r.Cfg.DeviceKey = "", rig.NewKey(t)
	r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		rig.Equal(t, strings.HasPrefix(req.URL.String(), r.BaseURL), true)
		return next.RoundTrip(req)
	})
	c := r.Client()
	rig.Is(t, c.SignIn(t.Context(), r.ByEmail()), stepup.ErrDeviceRegistration)
	inbox := r.Inbox(r.User.Email)
	wrapped := "https://filter.example/?url=" + url.QueryEscape(inbox[len(inbox)-1].Link) + "&data=1"
	rig.OK(t, c.RegisterDevice(t.Context(), `"`+wrapped+`"`), r.Sign(t.Context(), c))
}
