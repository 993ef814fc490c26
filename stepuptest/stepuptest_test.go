package stepuptest_test

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

// These tests speak plain HTTP, since the client would not break the rules.

const elevated = "X-Dyn-Elevated-Access-Token"

type reply struct {
	Status                                                   int
	Code, VerificationUUID, ElevatedAccessToken, MinifiedJWT string
	Keys                                                     []struct{ Kid, N string }

	Nonce, NextView           string
	RecoveryCodes             []string
	UserHasVerifiedMFAMethods bool
	Credentials               []struct{ Format string }
	SMSVerification           struct{ VerificationUUID string }
	User                      struct {
		Scope, Email, FirstName string
		VerifiedCredentials     []struct{}
		MissingFields           []struct {
			Name     string
			Required bool
		}
	}
	Security struct {
		MFA struct {
			Methods []struct {
				Type             string
				AllowBackupCodes bool
			}
		}
	}

	body string
}

func post(r *rig.Rig, route, body string, header ...string) (out reply) {
	header = append([]string{"Authorization", "Bearer " + r.Cfg.Session, "Origin", stepuptest.Origin}, header...)
	status, text := rig.Do(r.T, r.Cfg.Base, r.Request(r.T.Context(), route, body, header...))
	_ = json.Unmarshal([]byte(text), &out)
	out.Status, out.body = status, text
	return out
}

func sendCode(r *rig.Rig, to string) (verify func(code, scopes string) reply) {
	r.Configure(stepuptest.Settings{OTP: "111111"})
	id := post(r, rig.Send, fmt.Sprintf(`{"email":%q}`, to)).VerificationUUID
	return func(code, scopes string) reply {
		return post(r, rig.Verify, fmt.Sprintf(`{"verificationUUID":%q,"verificationToken":%q,"requestedScopes":[%s]}`, id, code, scopes))
	}
}

// signIn signs in by email, and makes the reply's JWT the rig's session.
func signIn(r *rig.Rig, email string) string {
	id := post(r, rig.Send, fmt.Sprintf(`{"email":%q}`, email)).VerificationUUID
	inbox := r.Inbox(email)
	body := fmt.Sprintf(`{"verificationUUID":%q,"verificationToken":%q}`, id, inbox[len(inbox)-1].Code)
	r.Cfg.Session = post(r, "POST emailVerifications/signin", body).MinifiedJWT
	return r.Cfg.Session
}

func totpBody(r *rig.Rig) string {
	ask := stepup.CodeRequest{Credential: stepup.Credential{Kind: stepup.KindTOTP}}
	return fmt.Sprintf(`{"code":%q}`, rig.Must(r.User.Answer(r.T.Context(), ask))(r.T))
}

func TestGateRefusesEveryWrongToken(t *testing.T) {
	r := rig.New(t)
	token := func(scope stepup.Scope) string { return rig.Must(r.Client().Token(t.Context(), scope))(t) }
	export := func(token string) int {
		return post(r, "POST waas/"+r.User.WalletID+"/privateKey/export", `{"exportId":"e"}`, elevated, token).Status
	}
	good, late := token(stepup.ScopeWalletExport), token(stepup.ScopeWalletExport)
	var claims jwt.MapClaims
	_, _, err := jwt.NewParser().ParseUnverified(good, &claims)
	rig.OK(t, err)
	own := r.Cfg.Session
	r.Cfg.Session = r.NewUser().Config().Session
	anothers := token(stepup.ScopeWalletExport)
	r.Cfg.Session = own

	for _, wrong := range []string{"", rig.JWT(claims), anothers, token(stepup.ScopeCredentialLink), own} {
		rig.Equal(t, export(wrong), 403)
	}
	rig.Equal(t, export(good), 200)
	rig.Equal(t, export(good), 403)
	r.Advance(5 * time.Minute)
	rig.Equal(t, export(late), 403)
	rig.Equal(t, post(r, "GET users", "", "Authorization", "Bearer "+late).Status, 401)
}

func TestEmailedCodeIsGoodOnceForItsOwnerAndKnownScopes(t *testing.T) {
	r := rig.New(t)
	verify := sendCode(r, r.User.Email)
	rig.Equal(t, verify("111111", `"wallet:export","credential:link"`).Code, "invalid_scopes")
	rig.Equal(t, verify("111111", `"made:up"`).Code, "invalid_scopes")
	rig.Equal(t, verify("111111", `"wallet:export"`).Status, 200)
	rig.Equal(t, verify("111111", `"wallet:export"`).Code, "invalid_email_verification")
	rig.Equal(t, sendCode(r, r.NewUser().Email)("111111", `"wallet:export"`).Code, "invalid_user")

	verify = sendCode(r, r.User.Email)
	for range 3 {
		rig.Equal(t, verify("000000", `"wallet:export"`).Code, "wrong_email_verification_token")
	}
	rig.Equal(t, verify("111111", `"wallet:export"`).Code, "too_many_email_verification_attempts")

	r.User.AddTOTP()
	rig.Equal(t, sendCode(r, r.User.Email)("111111", `"wallet:export"`).Status, 403)
}

func TestTOTPIsGoodOnceAndOnePeriodEitherWay(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		_, secret := r.User.AddTOTP()
		app := rig.Must(mfa.NewGenerator(secret))(t)
		var got []string
		for _, periods := range []time.Duration{-2, 2, -1, 0, 1, 0} {
			code := app.Code(r.Now().Add(periods * 30 * time.Second))
			got = append(got, fmt.Sprint(post(r, rig.TOTP, `{"code":"`+code+`"}`).Status))
		}
		rig.Equal(t, strings.Join(got, " "), "422 422 200 200 200 422")
	})
}

func TestRefreshSupersedesTheSessionUntilItsLimit(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{RefreshLimit: time.Hour})
	r.Cfg.Session = r.User.Config().Session
	next := post(r, "POST refresh", "").MinifiedJWT
	rig.Equal(t, post(r, "GET users", "").Status, 401)
	r.Cfg.Session = next
	r.Advance(time.Hour)
	rig.Equal(t, post(r, "POST refresh", "").Status, 401)
	rig.Equal(t, post(r, "GET users", "").Status, 200)
}

func TestOriginsAndDeviceSignaturesAreChecked(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{Origins: []string{stepuptest.Origin}})
	rig.Equal(t, post(r, "GET users", "", "Origin", "https://other.example.com").Status, 403)
	rig.Equal(t, post(r, "POST refresh", "", "X-Dynamic-Device-Nonce", "made-up").Status, 400)
}

func TestRateLimitsApplyOnlyWhenAskedFor(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		for _, limited := range []bool{false, true} {
			r.Configure(stepuptest.Settings{RateLimits: limited})
			for range 60 {
				rig.Equal(t, post(r, "GET nonce", "").Status, 200)
			}
			rig.Equal(t, post(r, "GET nonce", "").Status == 429, limited)
		}
		start := time.Now()
		rig.Must(r.Client().Credentials(t.Context()))(t)
		rig.Equal(t, time.Since(start), 10*time.Second)

		r.User.AddTOTP()
		for range 5 {
			rig.Equal(t, post(r, rig.TOTP, `{"code":"x"}`).Code, "mfa_invalid_code")
		}
		rig.Is(t, r.Export(t.Context(), r.Client()), stepup.ErrRateLimited)
	})
}

func TestLastCredentialAndEmbeddedWalletStayLinked(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	creds := rig.Must(c.Credentials(t.Context()))(t)
	rig.Says(t, c.Unlink(t.Context(), creds[0].ID), "last credential")
	rig.Says(t, c.Unlink(t.Context(), creds[1].ID), "embedded wallet")
}

func TestSandboxListensOnLoopbackOnly(t *testing.T) {
	for _, addr := range []string{":0", "0.0.0.0:0", "127.0.0.1"} {
		rig.Says(t, rig.Err(stepuptest.Start(addr)), "not a loopback address")
	}
}

func TestPagesOnLoopbackOrTheAllowListGetCORS(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{Origins: []string{"http://web:3000"}})
	for origin, allowed := range map[string]bool{
		"http://localhost:3000": true, "http://[::1]": true, "http://web:3000": true,
		"https://other.example": false, "http://localhost.other.example": false, "null": false,
	} {
		req := r.Request(t.Context(), "OPTIONS users", "", "Origin", origin,
			"Access-Control-Request-Method", "PUT", "Access-Control-Request-Headers", elevated)
		resp := rig.Must(r.Cfg.Base.RoundTrip(req))(t)
		resp.Body.Close()
		rig.Equal(t, resp.Header.Get("Access-Control-Allow-Origin") == origin, allowed)
		rig.Equal(t, resp.Header.Get("Access-Control-Allow-Headers") == elevated, allowed)
	}
	r.Count("", 0)
}

func TestAnswerNeedsOnlyTheKindOrTheID(t *testing.T) {
	r := rig.New(t)
	r.User.Add(stepup.Credential{Kind: stepup.KindEmail, Email: "second@example.com"})
	for i, keepID := range []bool{false, true} {
		r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
			return ch.Verify(ctx, ch.Credentials[i], reauth.Email(func(ctx context.Context, req stepup.CodeRequest) (string, error) {
				bare := stepup.Credential{Kind: stepup.KindEmail}
				if keepID {
					bare.ID = req.Credential.ID
				}
				return r.User.Answer(ctx, stepup.CodeRequest{Credential: bare})
			}))
		}
		rig.OK(t, r.Export(t.Context(), r.Client()))
	}
}
