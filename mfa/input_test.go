package mfa_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/stepuptest"
)

func TestOnlyWhatACodeDependsOnCanFailAURI(t *testing.T) {
	secret, at := seed(20), time.Unix(59, 0)
	for _, written := range []string{
		"otpauth://totp/x?issuer=100% Shop&secret=" + secret,
		"otpauth://totp/x?secret=" + secret + "&issuer=A;B&image=%",
		"otpauth://totp/Who?:C# & me?secret=" + secret + "#top",
		"otpauth://totp/R&digits=9?issuer=x&amp;Secret=" + secret + "&algorithm=SHA-1&period=",
		`"` + secret + `"`, "'otpauth://totp/x?secret=" + secret + "'\r\n",
	} {
		rig.Equal(t, rig.Must(mfa.NewGenerator(written))(t).Code(at), "287082")
	}
	uri := "otpauth://totp/x?secret=" + secret
	for _, written := range []string{"", "189", "https://example.com", uri + "%", uri + "&digits=8%", uri + "&x=" + strings.Repeat("x", 64<<10)} {
		rig.Is(t, rig.Err(mfa.NewGenerator(written)), stepup.ErrInvalidInput)
	}
}

func TestQuotedCodeIsAcceptedAndAHugeOneIsAskedForAgain(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	huge, errAgain := "%"+strings.Repeat(" ", 256), errors.New("asked again")
	for route, method := range map[string]func(stepup.CodeFunc) stepup.Method{rig.TOTP: mfa.TOTP, "POST users/mfa/auth/recovery": mfa.RecoveryCode} {
		rig.OK(t, r.Export(t.Context(), r.With(method(r.Types(`"%"`, errAgain)))))
		rig.Is(t, r.Export(t.Context(), r.With(method(r.Types(huge, errAgain)))), errAgain)
		r.Count(route, 1)
	}
}

func TestMethodThatCannotAnswerIsInvalidInput(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	for _, m := range []stepup.Method{mfa.TOTP(nil), mfa.RecoveryCode(nil), new(mfa.Generator)} {
		rig.Is(t, r.Export(t.Context(), r.With(m)), stepup.ErrInvalidInput)
	}
}

func TestRecoveryCodeIsNotAskedForWhereTheyAreOff(t *testing.T) {
	for methods, off := range map[string]bool{
		`{"type":"totp","allowBackupCodes":false}`:                                            true,
		`{"type":"totp","allowBackupCodes":false},{"type":"passkey","allowBackupCodes":true}`: true,
		`{"type":"totp","allowBackupCodes":true},{"type":"passkey","allowBackupCodes":false}`: false,
		`{"type":"totp"}`: false,
		`not JSON`:        false,
	} {
		r := rig.New(t)
		r.User.AddTOTP()
		r.Inject(stepuptest.Fault{Route: "GET settings", Status: 200, Body: `{"security":{"mfa":{"methods":[` + methods + `]}}}`})
		rig.OK(t, r.Export(t.Context(), r.Client()))
		r.Count("GET settings", 0)

		ch, asked := rig.Must(r.Client().Check(t.Context(), stepup.ScopeWalletExport))(t), false
		err := ch.Verify(t.Context(), ch.Credentials[1], mfa.RecoveryCode(func(ctx context.Context, req stepup.CodeRequest) (string, error) {
			asked = true
			return r.User.Answer(ctx, req)
		}))
		if rig.Equal(t, asked, !off); off {
			rig.Says(t, err, "recovery codes are turned off")
			rig.Is(t, err, stepup.ErrAnotherMethod)
			rig.Is(t, err, stepup.ErrNoMethod)
		} else {
			rig.OK(t, err)
		}
	}
}

func TestAutoSaysThatRecoveryCodesAreOff(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{NoRecoveryCodes: true})
	r.User.AddTOTP()
	err := r.Export(t.Context(), r.With(mfa.TOTP(r.Types(stepup.ErrAnotherMethod)), mfa.RecoveryCode(r.User.Answer)))
	rig.Is(t, err, stepup.ErrNoMethod)
	rig.Says(t, err, "recovery codes are turned off")
}
