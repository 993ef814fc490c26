package stepuptest_test

import (
	"fmt"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/stepuptest"
)

const acknowledge = `{"mfaBackupCodeAcknowledgement":"complete"}`

// step takes a step of a sign-in, and checks the scope that it leads to.
func step(r *rig.Rig, route, body, wantScope string) reply {
	r.T.Helper()
	got := post(r, route, body)
	rig.Equal(r.T, got.Status, 200)
	r.Cfg.Session = got.MinifiedJWT
	rig.Equal(r.T, claim(r.T, r.Cfg.Session, "scope"), wantScope)
	rig.Equal(r.T, got.User.Scope, wantScope)
	return got
}

func TestSignInWaitsForEachStepInTurn(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{
		RequireMFA: true, RequireSavedCodes: true, GateUserUpdate: true, ExtraScopes: []string{"orders:read"},
		RequiredFields: []string{"email", "firstName", "shoe"}, OptionalFields: []string{"team"},
	})
	rig.Equal(t, claim(t, signIn(r, r.User.Email), "scope"), "requiresAdditionalAuth orders:read")
	rig.Equal(t, post(r, "PUT users", acknowledge).Status, 401)
	rig.Equal(t, post(r, "GET users/mfa/register/totp", "").Status, 200)
	step(r, rig.TOTP, totpBody(r), "orders:read")

	rig.Equal(t, len(post(r, "GET users/mfa/recovery", "").RecoveryCodes), 10)
	form := step(r, "PUT users", acknowledge, "userDataForm orders:read").User.MissingFields
	rig.Equal(t, fmt.Sprint(form), "[{firstName true} {shoe true} {team false}]")
	step(r, "PUT users", `{"firstName":"Ada","metadata":{"shoe":""}}`, "userDataForm orders:read")
	rig.Equal(t, post(r, rig.Check, `{"scope":"wallet:export"}`).Status, 401)
	done := step(r, "PUT users", `{"metadata":{"shoe":38}}`, "user:basic orders:read").User
	rig.Equal(t, done.FirstName, "Ada")
	rig.Equal(t, len(done.MissingFields), 0)
	rig.Equal(t, post(r, "PUT users", "{}").Status, 403)
}

func TestSignInLinksOnlyTheContactThatItWaitsFor(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{OTP: "111111", RequiredFields: []string{"phoneNumber"}})
	signIn(r, r.User.Email)
	code := func(id, scopes string) string {
		return fmt.Sprintf(`{"verificationUUID":%q,"verificationToken":"111111","requestedScopes":[%s]}`, id, scopes)
	}
	other := post(r, rig.Send, `{"email":"other@example.com"}`).VerificationUUID
	rig.Equal(t, post(r, rig.Verify, code(other, "")).Status, 401)
	sent := step(r, "PUT users", `{"phoneNumber":"+15551234242"}`, "userDataForm").SMSVerification.VerificationUUID
	rig.Equal(t, post(r, "POST smsVerifications/verify", code(sent, `"wallet:export"`)).Status, 401)
	step(r, "POST smsVerifications/verify", code(sent, ""), "user:basic")
}

func TestOnlyAFirstFactorIsEnrolledWithoutAToken(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{RequireMFA: true, BasicWhilePending: true})
	stale := signIn(r, r.User.Email)
	rig.Equal(t, claim(t, stale, "scope"), "user:basic requiresAdditionalAuth")
	rig.Equal(t, post(r, "POST refresh", "").Status, 401)

	signIn(r, r.User.Email)
	step(r, "POST users/passkeys/register", newPasskeyBody(r), "user:basic")
	rig.Equal(t, post(r, "GET users/mfa/register/totp", "").Status, 403)
	r.Cfg.Session = stale
	rig.Equal(t, post(r, "GET users/mfa/register/totp", "").Status, 401)
}

func TestPasskeyThatOnlySignsInIsNoFactor(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{SignInPasskeys: true})
	_, auth, err := r.User.AddPasskey(stepuptest.Origin)
	rig.OK(t, err, r.Export(t.Context(), r.With(passkey.Method(auth))))
	offered := func() string { return fmt.Sprint(post(r, rig.Check, `{"scope":"wallet:export"}`).Credentials) }
	rig.Equal(t, offered(), "[{passkey} {email}]")
	rig.Equal(t, post(r, "GET users/mfa/methods", "").UserHasVerifiedMFAMethods, false)
	rig.Equal(t, len(post(r, "GET users/mfa/recovery", "").RecoveryCodes), 0)
	rig.Equal(t, claim(t, signIn(r, r.User.Email), "scope"), "user:basic")

	r.User.AddTOTP()
	rig.Equal(t, offered(), "[{totp}]")
	rig.Equal(t, post(r, "POST users/mfa/auth/passkey", "{}").Status, 403)
}

func TestAddedPasskeyIsAFactor(t *testing.T) {
	r := rig.New(t)
	id, auth, err := r.User.AddPasskey(stepuptest.Origin)
	c := r.With(passkey.Method(auth))
	rig.OK(t, err, r.Export(t.Context(), c))
	rig.Equal(t, rig.Must(c.Factors(t.Context()))(t)[0].ID, id)
	rig.Equal(t, post(r, "GET users/mfa/methods", "").UserHasVerifiedMFAMethods, true)
	_, _, err = r.User.AddPasskey("no origin")
	rig.Is(t, err, stepup.ErrInvalidInput)
}

func TestRecoveryCodesCanBeOff(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	code := post(r, "GET users/mfa/recovery", "").RecoveryCodes[0]
	methods := func() string { return fmt.Sprint(post(r, "GET settings", "").Security.MFA.Methods) }
	rig.Equal(t, methods(), "[{totp true} {passkey true}]")
	r.Configure(stepuptest.Settings{NoRecoveryCodes: true})
	rig.Equal(t, methods(), "[{totp false} {passkey false}]")
	rig.Equal(t, post(r, "POST users/mfa/auth/recovery", `{"code":"`+code+`"}`).Code, "mfa_invalid_request")
	rig.Equal(t, len(post(r, "GET users/mfa/recovery", "").RecoveryCodes), 0)
}

func TestTOTPAnswersLeaveTheClockAlone(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.User.AddTOTP()
		start := r.Now()
		for range 10 {
			body := totpBody(r)
			rig.Equal(t, post(r, rig.TOTP, body).Status, 200)
			rig.Equal(t, post(r, rig.TOTP, body).Code, "mfa_invalid_code")
		}
		rig.Equal(t, r.Now(), start)
		late := totpBody(r)
		r.Advance(61e9)
		rig.Equal(t, post(r, rig.TOTP, late).Code, "mfa_invalid_code")
	})
}
