package mfa_test

import (
	"context"
	"encoding/base32"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/stepuptest"
)

func TestTypedTOTPIsCleanedBeforeItIsSent(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	rig.OK(t, r.Export(t.Context(), r.With(mfa.TOTP(r.Types("7311", "abcdef", "", "%0", "\u200b %\r\n")))))
	r.Count(rig.TOTP, 1)
}

func TestTOTPFallsBackToTheDefaultDevice(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	r.Inject(stepuptest.Fault{Route: rig.Check, Status: 200, Body: `{"isRequired":true,"credentials":[{"id":"not-a-device","type":"totp"}]}`})
	rig.OK(t, r.Export(t.Context(), r.With(mfa.TOTP(func(ctx context.Context, req stepup.CodeRequest) (string, error) {
		req.Credential.ID = ""
		return r.User.Answer(ctx, req)
	}))))
}

func TestRecoveryCodeIsTrimmedAndOtherwiseUntouched(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	c := r.With(mfa.RecoveryCode(r.Types(" \n", "\t% \r\n")))
	rig.OK(t, r.Export(t.Context(), c))
	r.Count("POST users/mfa/auth/recovery", 1)
	rig.Equal(t, len(rig.Must(c.RecoveryCodes(t.Context()))(t)), 9)
}

func seed(length int) string {
	return base32.StdEncoding.EncodeToString([]byte(strings.Repeat("1234567890", 7)[:length]))
}

func TestGeneratorGivesTheValuesOfRFC6238(t *testing.T) {
	for unix, want := range map[int64][3]string{
		59:          {"94287082", "46119246", "90693936"},
		1111111109:  {"07081804", "68084774", "25091201"},
		1111111111:  {"14050471", "67062674", "99943326"},
		1234567890:  {"89005924", "91819424", "93441116"},
		2000000000:  {"69279037", "90698825", "38618901"},
		20000000000: {"65353130", "77737706", "47863826"},
	} {
		for i, params := range []string{seed(20), seed(32) + "&algorithm=sha256", seed(64) + "&algorithm=SHA512"} {
			g := rig.Must(mfa.NewGenerator("otpauth://totp/App:100% me?digits=8&secret=" + params))(t)
			rig.Equal(t, g.Code(time.Unix(unix, 0)), want[i])
		}
	}
}

func TestSecretIsReadAsPeopleWriteIt(t *testing.T) {
	const secret = "GEZDGNBVGY3TQOJQGEZDGNBVGY"
	at := time.Unix(1234567890, 0)
	want := rig.Must(mfa.NewGenerator(secret))(t).Code(at)
	for _, written := range []string{
		strings.ToLower(secret), "gezd gnbv gy3t qojq gezd gnbv gy", secret + "======", "\ufeff" + secret + "\r\n",
		"GEZD-GNBV-GY3T-QOJQ-GEZD-GNBV-GY==", " OTPAUTH://TOTP/x?secret=gezd%20gnbvgy3tqojqgezdgnbvgy%3D\n",
	} {
		rig.Equal(t, rig.Must(mfa.NewGenerator(written))(t).Code(at), want)
	}
	rig.Equal(t, rig.Must(mfa.NewGenerator("otpauth://totp/x?period=60&secret="+secret))(t).Code(time.Unix(2*1234567890, 0)), want)

	const uri = "otpauth://totp/x?secret=" + secret
	for written, want := range map[string]string{
		"": "empty", "==": "empty", "otpauth://totp/x": "empty", "ABC189": "base32", "A": "base32",
		"otpauth://hotp/x?secret=" + secret: "totp/", uri + "&digits=9": "digits", uri + "&period=0": "period", uri + "&algorithm=MD5": "algorithm",
	} {
		rig.Says(t, rig.Err(mfa.NewGenerator(written)), want)
	}
}

func TestGeneratorWaitsForTheNextPeriodOnTheServersClock(t *testing.T) {
	for _, off := range []time.Duration{0, 7*time.Minute + 13*time.Second, -9 * time.Hour} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			_, secret := r.User.AddTOTP()
			r.Cfg.Now = func() time.Time { return r.Now().Add(off) }
			c := r.With(rig.Must(mfa.NewGenerator(secret))(t))
			start := time.Now()
			rig.OK(t, rig.All(3, func(int) error { return r.Export(t.Context(), c) })...)
			rig.Equal(t, time.Since(start), time.Minute)

			ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
			defer cancel()
			rig.Is(t, r.Export(ctx, c), context.DeadlineExceeded)
			r.Count(rig.TOTP, 3)
		})
	}
}

func TestGeneratorDoesNotRepeatACodeWhoseReplyWasLost(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		_, secret := r.User.AddTOTP()
		c := r.With(rig.Must(mfa.NewGenerator(secret))(t))
		r.Inject(stepuptest.Fault{Route: rig.TOTP, After: true})
		rig.Says(t, r.Export(t.Context(), c), "users/mfa/auth/totp")
		rig.OK(t, r.Export(t.Context(), c))
		rig.Equal(t, r.Requests(rig.TOTP)[1].Status, http.StatusOK)
	})
}

func TestGeneratorWithTheWrongSecretGivesUpEarly(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.User.AddTOTP()
		err := r.Export(t.Context(), r.With(rig.Must(mfa.NewGenerator(seed(20)))(t)))
		rig.Is(t, err, stepup.ErrInvalidCode)
		rig.Says(t, err, "secret may not be")
		r.Count(rig.TOTP, 2)
	})
}

func FuzzSecrets(f *testing.F) {
	f.Add("gezd gnbv")
	f.Add("otpauth://totp/x?secret=GEZDGNBV&digits=7&period=1")
	f.Fuzz(func(t *testing.T, secret string) {
		if g, err := mfa.NewGenerator(secret); err == nil {
			code := g.Code(time.Unix(59, 0))
			rig.Equal(t, len(code) >= 6 && len(code) <= 8, true)
		}
	})
}
