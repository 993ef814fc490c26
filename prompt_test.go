package stepup_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

func offered(r *rig.Rig) string {
	var kinds []string
	for _, cred := range rig.Must(r.Client().Check(r.T.Context(), stepup.ScopeWalletExport))(r.T).Credentials {
		kinds = append(kinds, string(cred.Kind))
	}
	return strings.Join(kinds, " ")
}

func checkSays(r *rig.Rig, format string, args ...any) {
	r.Inject(stepuptest.Fault{Route: rig.Check, Status: 200, Body: `{"isRequired":true,"new":1,` + fmt.Sprintf(format, args...) + `}`})
}

func TestOfferFollowsTheCheck(t *testing.T) {
	r := rig.New(t)
	phoneID := r.User.Add(rig.Phone)
	rig.Equal(t, offered(r), "email phoneNumber")

	checkSays(r, `"defaultCredentialId":%q,"credentials":[{"id":%q,"format":"blockchain"},{"id":"x","format":"retina"},{"id":%[1]q,"format":"phoneNumber"}]`, phoneID, r.User.WalletID)
	rig.Equal(t, offered(r), "phoneNumber retina")

	checkSays(r, `"credentials":[{"id":"matches-nothing","format":"phoneNumber","type":"sms"}]`)
	rig.Equal(t, offered(r), "phoneNumber")

	checkSays(r, `"credentials":[]`)
	rig.Equal(t, offered(r), "email phoneNumber")

	checkSays(r, `"credentials":[]`)
	r.Inject(stepuptest.Fault{Route: "GET users", Status: 200, Body: `{"verifiedCredentials":[{"id":"e","format":"email","signInEnabled":false}]}`})
	rig.Is(t, rig.Err(r.Client().Check(t.Context(), stepup.ScopeWalletExport)), stepup.ErrNoMethod)
}

func TestUserWithMFAIsOfferedMFAOnly(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	rig.Equal(t, offered(r), "totp recoveryCode")

	checkSays(r, `"credentials":[{"id":"e","format":"email"},{"id":"p","format":"email","type":"passkey"}]`)
	rig.Equal(t, offered(r), "passkey recoveryCode")

	r.Inject(stepuptest.Fault{Route: rig.Check, Status: 500})
	rig.Equal(t, offered(r), "totp recoveryCode")

	r.User.Add(stepup.Credential{Kind: stepup.KindExternal, Username: "u1"})
	r.Cfg.Session = r.User.Config().Session
	rig.Equal(t, offered(r), "totp externalUser recoveryCode")
}

func TestNoMethodNamesBothSides(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	err := r.Export(t.Context(), r.With(reauth.Email(r.User.Answer), reauth.Wallet()))
	rig.Is(t, err, stepup.ErrNoMethod)
	rig.Says(t, err, "[totp, recoveryCode]", "[email, wallet]")
	r.Count("", 1)
}

func TestVerifyRefusesWhatWasNotOffered(t *testing.T) {
	r := rig.New(t)
	ch := rig.Must(r.Client().Check(t.Context(), stepup.ScopeWalletExport))(t)
	rig.Is(t, ch.Verify(t.Context(), stepup.Credential{ID: r.User.WalletID, Kind: stepup.KindWallet}, reauth.Wallet()), stepup.ErrNoMethod)
	rig.Is(t, ch.Verify(t.Context(), ch.Credentials[0], mfa.TOTP(nil)), stepup.ErrNoMethod)
	rig.Is(t, ch.Verify(t.Context(), ch.Credentials[0], nil), stepup.ErrNoMethod)
	rig.Says(t, new(stepup.Challenge).Verify(t.Context(), ch.Credentials[0], nil), "did not come from a client")
	rig.Says(t, (*stepup.Challenge)(nil).Verify(t.Context(), ch.Credentials[0], nil), "is nil")
}

func TestAutoSpendsARecoveryCodeLast(t *testing.T) {
	const recovery = "POST users/mfa/auth/recovery"
	r := rig.New(t)
	r.User.AddTOTP()
	spend := mfa.RecoveryCode(r.User.Answer)
	rig.OK(t, r.Export(t.Context(), r.With(spend, mfa.TOTP(r.User.Answer))))
	rig.Is(t, r.Export(t.Context(), r.With(spend, mfa.TOTP(r.Types("000000", "000001", "000002")))), stepup.ErrInvalidCode)
	r.Count(recovery, 0)

	rig.OK(t, r.Export(t.Context(), r.With(spend, mfa.TOTP(r.Types(stepup.ErrAnotherMethod)))), r.Export(t.Context(), r.With(spend)))
	r.Count(recovery, 2)
	rig.Is(t, r.Export(t.Context(), r.With(mfa.TOTP(r.Types(stepup.ErrAnotherMethod)))), stepup.ErrNoMethod)
}

func TestWrongCodeGetsThreeTriesAndNoNewEmail(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{OTP: "007311"})
	var asked []string
	types := r.Types("111111", "7311", "abcdef", "", "222222")
	rig.OK(t, r.Export(t.Context(), r.With(reauth.Email(func(ctx context.Context, req stepup.CodeRequest) (string, error) {
		asked = append(asked, fmt.Sprint(req.Attempt, errors.Is(req.LastError, stepup.ErrInvalidCode)))
		rig.Equal(t, fmt.Sprint(req.Credential, req.Scopes, " ", req.Operation.Target), "email "+r.User.Email+" [wallet:export] "+r.User.WalletID)
		return types(ctx, req)
	}))))
	rig.Equal(t, strings.Join(asked, ","), "1 false,2 true,3 true,4 true,5 true,6 true")
	r.Count(rig.Verify, 3)

	rig.Is(t, r.Export(t.Context(), r.With(reauth.Email(r.Types("111111", "222222", "333333")))), stepup.ErrInvalidCode)
	r.Count(rig.Verify, 6)
	r.Count(rig.Send, 2)
}

func TestEndlessMalformedCodesEnd(t *testing.T) {
	r := rig.New(t)
	rig.Is(t, r.Export(t.Context(), r.With(reauth.Email(r.Types(slices.Repeat([]any{""}, 20)...)))), stepup.ErrInvalidCode)
	rig.OK(t, r.Export(t.Context(), r.With(reauth.Email(r.Types(slices.Repeat([]any{""}, 19)...)))))
	r.Count(rig.Verify, 1)
}

func TestPersonCanAskForAResendOrAnotherMethod(t *testing.T) {
	r := rig.New(t)
	r.User.Add(rig.Phone)
	r.Configure(stepuptest.Settings{Captcha: "solved", RateLimits: true})
	r.Cfg.Captcha = func(context.Context) (string, error) { return "solved", nil }
	// The third resend is over the limit, and the code before it still works.
	resends := r.Types(stepup.ErrResend, stepup.ErrResend, stepup.ErrResend)
	rig.OK(t, r.Export(t.Context(), r.With(reauth.Email(r.Types(stepup.ErrAnotherMethod)), reauth.SMS(resends))))
	rig.Equal(t, len(r.Inbox("+15551234242")), 3)
	r.Count("POST smsVerifications/retry", 3)

	r.Cfg.Captcha = nil
	rig.Says(t, r.Export(t.Context(), r.Client()), "captcha")
}

func TestCodeThatExpiredAtThePromptSaysSo(t *testing.T) {
	r := rig.New(t)
	rig.Is(t, r.Export(t.Context(), r.With(reauth.Email(func(ctx context.Context, req stepup.CodeRequest) (string, error) {
		r.Advance(11 * time.Minute)
		return r.User.Answer(ctx, req)
	}))), stepup.ErrProofExpired)
}

func TestCredentialIsShownAsText(t *testing.T) {
	cred := stepup.Credential{Kind: stepup.KindTOTP, Alias: "Zoë\x1b[2J\r\n\u202e<b>"}
	rig.Equal(t, cred.String(), `authenticator app Zoë\x1b[2J\r\n\u202e<b>`)
	rig.Equal(t, rig.Phone.String()+", "+stepup.Operation{}.String(), "phone +1 5551234242, allow sensitive actions")
	rig.Equal(t, stepup.Operation{Action: "call", Target: "a\x07"}.String(), `call a\a`)
}

// custom is a user's own Method, whose Finish is given.
type custom struct {
	stepup.Method
	finish func(context.Context, *stepup.Proof) error
}

func (m custom) Finish(ctx context.Context, p *stepup.Proof, _ string) error { return m.finish(ctx, p) }

func TestMistakesOfACustomMethodAreNamed(t *testing.T) {
	r := rig.New(t)
	for want, finish := range map[string]func(context.Context, *stepup.Proof) error{
		"without calling Submit":  func(ctx context.Context, p *stepup.Proof) error { return p.Call(ctx, "GET", "/nonce", nil, nil) },
		"outside the environment": func(ctx context.Context, p *stepup.Proof) error { return p.Submit(ctx, "../other/verify", nil) },
		"at least a second":       func(ctx context.Context, p *stepup.Proof) error { return rig.Err(p.ClaimPeriod(ctx, 0)) },
		"no CodeFunc":             func(ctx context.Context, p *stepup.Proof) error { return rig.Err(p.AskCode(ctx, nil)) },
	} {
		rig.Says(t, r.Export(t.Context(), r.With(custom{reauth.Email(r.User.Answer), finish})), want)
	}
}

func TestPasskeyThatOnlySignsInIsNotMFA(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{SignInPasskeys: true})
	_, auth, err := r.User.AddPasskey(stepuptest.Origin)
	rig.OK(t, err)
	rig.Equal(t, offered(r), "passkey email")
	r.Inject(stepuptest.Fault{Route: rig.Check, Status: 500})
	rig.Equal(t, offered(r), "passkey email")
	rig.OK(t, r.Export(t.Context(), r.With(reauth.Email(r.User.Answer))), r.Export(t.Context(), r.With(passkey.Method(auth))))
}

func TestPanicInAMethodIsAnError(t *testing.T) {
	r := rig.New(t)
	m := custom{reauth.Email(r.User.Answer), func(context.Context, *stepup.Proof) error { panic("boom") }}
	c, ctx := r.Client(), t.Context()
	rig.Says(t, c.SignIn(ctx, stepup.Identity{Credential: r.ByEmail().Credential, Method: m}), "panicked with a value of type string")
	rig.Says(t, c.Finish(ctx, beginExport(t, r), m, "123456"), "panicked with a value of type string")
}

func TestCodeRequestCountsTriesAndConfirmsAResend(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{OTP: "007311"})
	var asked []string
	types := r.Types("12", "111111", stepup.ErrResend, "222222", "333333")
	err := r.Export(t.Context(), r.With(reauth.Email(func(ctx context.Context, req stepup.CodeRequest) (string, error) {
		asked = append(asked, fmt.Sprint(req.TriesLeft, req.Resent))
		return types(ctx, req)
	})))
	rig.Equal(t, strings.Join(asked, ","), "3 false,3 false,2 false,2 true,1 false")
	// A person reads this, so it has no route and no status.
	rig.Equal(t, err.Error(), "stepup: the prompt to export the private key of wallet "+r.User.WalletID+": "+stepup.ErrInvalidCode.Error())
}
