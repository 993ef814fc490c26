package backend_test

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/pquerna/otp/totp"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/stepuptest"
)

const day = 24 * time.Hour

func withMinAge(cfg *backend.Config) { cfg.Client.ConfirmMinAge = day }

// thiefOf returns a client that has only the page's session, and steps up with the
// recovery codes that it can read with that.
func thiefOf(p page) *stepup.Client {
	t, cfg := p.app.T, p.app.Config()
	cfg.Session, cfg.DisableRefresh = p.jwt(), true
	codes := rig.Must(rig.Must(stepup.New(cfg))(t).RecoveryCodes(t.Context()))(t)
	cfg.Prompt = stepup.Auto(mfa.RecoveryCode(p.app.Types(codes[0])))
	return rig.Must(stepup.New(cfg))(t)
}

func TestStolenSessionCannotWithdrawAndIsToldWhenItCould(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		owners, _ := r.User.AddTOTP()
		time.Sleep(2 * day)
		a := newApp(r, withMinAge)
		p := a.signIn()
		thief := thiefOf(p)
		early := p.post("/withdraw/5").challenged()

		device := rig.Must(thief.RegisterTOTP(t.Context()))(t)
		code := func() string { return rig.Must(totp.GenerateCode(device.Secret, r.Now()))(t) }
		rig.OK(t, thief.ConfirmTOTP(t.Context(), device.ID, code()))
		for _, ch := range []reply{early, p.post("/withdraw/5").challenged()} {
			time.Sleep(time.Minute)
			rig.Equal(t, len(ch.Credentials) == 1 && ch.offers(stepup.KindTOTP) == owners, true)
			for _, id := range []string{device.ID, "recoveryCode"} {
				p.postJSON("/proofs", map[string]string{"challenge": ch.Challenge, "credential": id}).is(400)
			}
			p.choose(ch, stepup.KindTOTP).is(200)
			p.answer(ch, code()).is(422)
			p.answer(ch, rig.Must(thief.RecoveryCodes(t.Context()))(t)[1]).is(422)
			p.giveToken(ch, rig.Must(thiefOf(p).Token(t.Context(), stepup.ScopeWalletExport))(t)).refusedToken()
		}

		rig.OK(t, thiefOf(p).Unlink(t.Context(), owners))
		rig.Equal(t, p.answer(early, code()).status == 204, false)
		refusal := p.post("/withdraw/5").is(403)
		rig.Equal(t, refusal.Error, "no_method")
		rig.Equal(t, refusal.AvailableAt, r.Now().Add(day-2*time.Minute).UTC().Format(time.RFC3339))

		time.Sleep(time.Until(rig.Must(time.Parse(time.RFC3339, refusal.AvailableAt))(t)))
		p = a.signIn()
		p.prove(p.post("/withdraw/5"), stepup.KindTOTP)
		p.post("/withdraw/5").is(200)
	})
}

func TestNewPasskeyCannotAnswerForAnOldOne(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	_, old, err := r.User.AddPasskey(stepuptest.Origin)
	rig.OK(t, err)
	r.Advance(2 * day)
	p := newApp(r, withMinAge).signIn()
	ch := p.post("/withdraw/5")
	_, added, err := r.User.AddPasskey(stepuptest.Origin)
	rig.OK(t, err)
	answerWith := func(device *passkey.Software) reply {
		request := protocol.PublicKeyCredentialRequestOptions{Origin: stepuptest.Origin}
		rig.OK(t, json.Unmarshal([]byte(p.choose(ch, stepup.KindPasskey).is(200).Data), &request))
		return p.answer(ch, rig.Must(device.Get(t.Context(), request))(t))
	}
	rig.Equal(t, answerWith(added).is(403).Error, "no_method")
	p.post("/withdraw/5").challenged()
	answerWith(old).is(204)
	p.post("/withdraw/5").is(200)
}

func TestWithoutAMinimumAgeARecoveryCodePassesConfirm(t *testing.T) {
	a := newApp(rig.New(t), withPageConfirms)
	a.User.AddTOTP()
	a.SetPolicy(userUpdate, stepuptest.Policy{Enforced: true})
	p := a.signIn()
	ch := p.post("/withdraw/5")
	p.giveToken(ch, rig.Must(thiefOf(p).Token(t.Context(), userUpdate))(t)).is(204)
	p.prove(p.post("/withdraw/6"), stepup.KindRecoveryCode)
}

func TestStolenSessionCannotKeepGuessingTheOldFactorsCode(t *testing.T) {
	rig.Bubble(t, func(_ *testing.T, r *rig.Rig) {
		r.User.AddTOTP()
		time.Sleep(2 * day)
		a := newApp(r, withMinAge)
		guess := func(times int) (p page, ch reply) {
			for range times { // each from a new sign-in, with a new challenge
				p = a.signIn()
				ch = p.post("/withdraw/5")
				p.choose(ch, stepup.KindTOTP).is(200)
				p.answer(ch, "000000").is(422)
			}
			return p, ch
		}
		p, ch := guess(19)
		p.answer(ch, p.code(ch, stepup.KindTOTP)).is(204) // a right answer clears the count
		p, ch = guess(20)
		judged := len(r.Requests(rig.TOTP))
		p.answer(ch, p.code(ch, stepup.KindTOTP)).is(429)
		r.Count(rig.TOTP, judged)
		p.prove(p.post("/export"), stepup.KindTOTP) // other step-ups go on

		time.Sleep(day)
		p = a.signIn()
		p.prove(p.post("/withdraw/5"), stepup.KindTOTP)
		p.post("/withdraw/5").is(200)
	})
}

func TestPageIsToldTheTimeThoughAnAssertionWouldDo(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.User.Add(stepup.Credential{Kind: stepup.KindExternal, Username: "ada"})
		refusal := newApp(r, withMinAge).signIn().post("/withdraw/5").is(403)
		rig.Equal(t, refusal.AvailableAt, r.Now().Add(day).UTC().Format(time.RFC3339))
	})
}
