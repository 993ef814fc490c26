package reauth_test

import (
	"testing"

	"go.uber.org/goleak"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestPastedCodeCostsOneAttempt(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{OTP: "007311"})
	pasted := []string{"007 311", "007-311", "007311\r\n", "\u200b007\u00a0311\u034f\ufeff", "007\u2013311", "٠٠٧٣١١", "００７３１１", "००७३११"}
	for _, code := range pasted {
		rig.OK(t, r.Export(t.Context(), r.With(reauth.Email(r.Types(code, "000000")))))
	}
	r.Count(rig.Verify, len(pasted))
}

func TestPhoneWithoutACountryFindsOne(t *testing.T) {
	for calling, sent := range map[string]bool{"1": true, "49": true, "999": false} {
		r := rig.New(t)
		r.User.Add(stepup.Credential{Kind: stepup.KindPhone, CallingCode: calling, Phone: "5551234"})
		if err := r.Export(t.Context(), r.With(reauth.SMS(r.User.Answer))); sent {
			rig.OK(t, err)
		} else {
			rig.Says(t, err, "no SMS to +999")
		}
	}
}

func TestMethodForSplitProofsSaysSoWhenItMustAsk(t *testing.T) {
	r := rig.New(t)
	r.User.Add(stepup.Credential{Kind: stepup.KindExternal, Username: "u"})
	r.User.Add(reauth.WalletIdentity(evmSigner(t)).Credential)
	for _, m := range []stepup.Method{reauth.Email(nil), reauth.Wallet(), reauth.Assertion(nil)} {
		rig.Says(t, r.Export(t.Context(), r.With(m)), "only split proofs")
	}
	r.Count(rig.Send, 0)
}
