package stepup_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

func newKey(t testing.TB) *ecdsa.PrivateKey {
	return rig.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t)
}

func TestSignInByEachIdentityFinishesMFA(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	key := reauth.AssertionKey{Signer: newKey(t), KeyID: "k", Issuer: "app"}
	r.Trust("k", "app", key.Signer.Public())
	r.Cfg.Session = ""
	for i, id := range []stepup.Identity{
		byEmail(r),
		reauth.PhoneIdentity(reauth.Phone{CallingCode: "+44", Number: "(7700) 900-123"}, r.User.Answer),
		reauth.WalletIdentity(newWallet(t, "1")),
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
	first := travel(t, rig.Must(r.Client().BeginSignIn(t.Context(), byEmail(r)))(t))
	c := r.Client()
	err := c.Finish(t.Context(), first, reauth.Email(nil), codeFor(r, first))
	rig.Equal(t, sessionOf(t, c), "")

	ch := challengeOf(t, err)
	second := travel(t, rig.Must(ch.Begin(t.Context(), ch.Credentials[0], mfa.TOTP(nil)))(t))
	c = r.Client()
	rig.OK(t, c.Finish(t.Context(), second, mfa.TOTP(nil), codeFor(r, second)), r.Sign(t.Context(), c))
}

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
	rig.Equal(t, sessionOf(t, c), "")
}

func TestSignOutOvertakesASignIn(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		release := holdReplies(r, "/signin")
		c := r.Client()
		done, _ := start(t, func(ctx context.Context) error { return c.SignIn(ctx, byEmail(r)) })
		rig.OK(t, c.SignOut(t.Context()))
		release()
		rig.Is(t, <-done, stepup.ErrSessionExpired)
		rig.Equal(t, sessionOf(t, c), "")
	})
}

func TestCookieOnlyEnvironmentIsNamed(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{CookieAuth: true})
	rig.Says(t, r.Client().SignIn(t.Context(), byEmail(r)), "cookie-only")
}

func TestDeviceIsRegisteredOnceByTheEmailedLink(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	r.Configure(stepuptest.Settings{DeviceRegistration: true})
	r.Cfg.Session = ""
	rig.Says(t, r.Client().SignIn(t.Context(), byEmail(r)), "device registration", "Config.DeviceKey")

	r.Cfg.DeviceKey = newKey(t)
	c := r.Client()
	rig.Is(t, c.SignIn(t.Context(), byEmail(r)), stepup.ErrDeviceRegistration)
	rig.Equal(t, sessionOf(t, c), "")
	inbox := r.Inbox(r.User.Email)
	link := inbox[len(inbox)-1].Link

	stranger := r.Cfg
	stranger.DeviceKey = newKey(t)
	rig.Is(t, rig.Must(stepup.New(stranger))(t).RegisterDevice(t.Context(), link), stepup.ErrProofExpired)
	rig.Says(t, c.RegisterDevice(t.Context(), "https://app.example.com/"), "deviceRegistrationToken")

	c = r.Client() // a later run of the same program
	rig.OK(t, c.RegisterDevice(t.Context(), " "+link+"\n"), r.Export(t.Context(), c))
	rig.OK(t, r.Client().SignIn(t.Context(), byEmail(r)))

	r.Cfg.DeviceKey = rig.Must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))(t)
	rig.Says(t, rig.Err(stepup.New(r.Cfg)), "P-256")
}

func challengeOf(t *testing.T, err error) *stepup.Challenge {
	t.Helper()
	needed, ok := errors.AsType[*stepup.StepUpError](err)
	if !ok || !errors.Is(err, stepup.ErrStepUpRequired) {
		t.Fatalf("the error is %v, want a StepUpError", err)
	}
	return needed.Challenge
}
