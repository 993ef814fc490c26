package backend_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-webauthn/webauthn/protocol"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

func withSocial(cfg *backend.Config) { cfg.RedirectURL = stepuptest.Origin + "/callback" }

// newWallet returns a Solana wallet, and what signs as it would in a page.
func newWallet(t *testing.T) (stepup.Credential, func(message string) string) {
	_, key, _ := ed25519.GenerateKey(nil)
	cred := reauth.WalletIdentity(rig.Must(reauth.SolanaSigner(key))(t)).Credential
	return cred, func(message string) string {
		return base64.StdEncoding.EncodeToString(ed25519.Sign(key, []byte(message)))
	}
}

func (a *app) has(label string) bool {
	all := rig.Must(a.Client().Credentials(a.T.Context()))(a.T)
	return slices.ContainsFunc(all, func(c stepup.Credential) bool { return c.String() == label })
}

func TestExportTakesFourRequestsWithThisJSON(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	ch := p.post("/export").is(403)
	rig.Equal(t, ch.body, fmt.Sprintf(`{"error":"step_up_required","challenge":%q,"operation":%q,"scopes":["wallet:export"],`+
		`"credentials":[{"id":%q,"kind":"email","label":"email %s"}]}`, ch.Challenge, ch.Operation, ch.Credentials[0].ID, a.User.Email))
	rig.Equal(t, strings.HasPrefix(ch.Operation, "export the private key"), true)
	rig.Equal(t, ch.header.Get("Cache-Control"), "no-store")
	rig.Equal(t, p.choose(ch, stepup.KindEmail).is(200).body, `{"data":""}`)
	for _, wrong := range []string{"", "12", "abcdef", strings.Map(func(r rune) rune { return r ^ 1 }, p.code(ch, stepup.KindEmail))} {
		rig.Equal(t, p.answer(ch, wrong).is(422).body, `{"error":"invalid_code"}`)
	}
	p.answer(ch, p.code(ch, stepup.KindEmail)).is(204)
	p.answer(ch, p.code(ch, stepup.KindEmail)).is(404)
	p.choose(ch, stepup.KindEmail).is(404)
	p.post("/export").is(200)
	p.post("/export").challenged()
	a.Count(rig.Export, 1)
}

func TestUserWithMFAStepsUpByEitherCode(t *testing.T) {
	a := newApp(rig.New(t))
	a.User.AddTOTP()
	p := a.signIn()
	for _, kind := range []stepup.Kind{stepup.KindTOTP, stepup.KindRecoveryCode} {
		ch := p.post("/export")
		rig.Equal(t, len(ch.Credentials), 2)
		p.choose(ch, stepup.KindTOTP).is(200) // and then a change of mind
		p.prove(ch, kind)
		p.post("/export").is(200)
	}
}

func TestCodeCanBeSentAgain(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	ch := p.post("/export")
	p.choose(ch, stepup.KindEmail).is(200)
	p.prove(ch, stepup.KindEmail)
	a.Count("POST emailVerifications/retry", 1)
}

func TestEachCredentialIsLinkedAndThenProved(t *testing.T) {
	wallet, signMessage := newWallet(t)
	for label, c := range map[string]struct {
		cred   stepup.Credential
		answer func(a *app, data string) string
	}{
		wallet.String(): {wallet, func(_ *app, message string) string { return signMessage(message) }},
		"phone +1 5551234242": {
			stepup.Credential{Kind: stepup.KindPhone, CallingCode: "+1", Phone: "(555) 123-4242"},
			func(a *app, _ string) string { return a.lastCode("+15551234242") },
		},
		"github account ada": {
			stepup.Credential{Kind: stepup.KindSocial, Provider: "GitHub"},
			func(a *app, url string) string { return rig.Must(a.Authorize(url, "ada"))(a.T) },
		},
	} {
		t.Run(string(c.cred.Kind), func(t *testing.T) {
			a := newApp(rig.New(t), withSocial)
			p := a.signIn()
			p.prove(p.postJSON("/link", c.cred), stepup.KindEmail)
			link := p.postJSON("/link", c.cred).is(202)
			rig.Equal(t, link.Kind, string(c.cred.Kind))
			p.answer(link, c.answer(a, link.Data)).is(204)
			rig.Equal(t, a.has(label), true)

			ch := p.post("/export").challenged()
			p.answer(ch, c.answer(a, p.choose(ch, c.cred.Kind).is(200).Data)).is(204)
			p.post("/export").is(200)
		})
	}
}

func TestEmailIsLinkedAfterAResend(t *testing.T) {
	a := newApp(rig.New(t))
	p, cred := a.signIn(), stepup.Credential{Kind: stepup.KindEmail, Email: " new@example.com "}
	p.prove(p.postJSON("/link", cred), stepup.KindEmail)
	link := p.postJSON("/link", cred).is(202)
	rig.Equal(t, link.body, fmt.Sprintf(`{"challenge":%q,"kind":"email","data":""}`, link.Challenge))
	p.choose(link, "").is(200)
	rig.Equal(t, len(a.Inbox("new@example.com")), 2)
	p.answer(link, "1").is(422)
	p.answer(link, a.lastCode("new@example.com")).is(204)
	rig.Equal(t, a.has("email new@example.com"), true)
	p.postJSON("/link", cred).is(204)
}

func TestPasskeyIsAddedAndThenProved(t *testing.T) {
	a, device := newApp(rig.New(t)), new(passkey.Software)
	p, cred := a.signIn(), stepup.Credential{Kind: stepup.KindPasskey}
	p.prove(p.postJSON("/link", cred), stepup.KindEmail)
	link := p.postJSON("/link", cred).is(202)
	creation := protocol.PublicKeyCredentialCreationOptions{Origin: stepuptest.Origin}
	rig.OK(t, json.Unmarshal([]byte(link.Data), &creation))
	p.answer(link, "{}").is(400)
	p.answer(link, string(rig.Must(json.Marshal(rig.Must(device.Create(t.Context(), creation))(t)))(t))).is(204)

	ch := p.post("/export").challenged()
	request := protocol.PublicKeyCredentialRequestOptions{Origin: stepuptest.Origin}
	rig.OK(t, json.Unmarshal([]byte(p.choose(ch, stepup.KindPasskey).is(200).Data), &request))
	p.answer(ch, rig.Must(device.Get(t.Context(), request))(t)).is(204) // as an object
	p.post("/export").is(200)
}

func TestLinkOutlastsItsStepUp(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	wallet, signMessage := newWallet(t)
	p.prove(p.postJSON("/link", wallet), stepup.KindEmail)
	link := p.postJSON("/link", wallet).is(202)
	a.RevokeTokens()
	p.prove(p.answer(link, signMessage(link.Data)), stepup.KindEmail)
	p.answer(link, signMessage(link.Data)).is(204)
}

func TestSingleUseLinkTokenCostsOneProof(t *testing.T) {
	a := newApp(rig.New(t))
	a.SetPolicy(stepup.ScopeCredentialLink, stepuptest.Policy{Enforced: true, SingleUse: true})
	p := a.signIn()
	wallet, signMessage := newWallet(t)
	p.prove(p.postJSON("/link", wallet), stepup.KindEmail)
	link := p.postJSON("/link", wallet).is(202)
	p.answer(link, signMessage(link.Data)).is(204)
}

func TestLinkRefusals(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	for _, cred := range []stepup.Credential{
		{}, {Kind: stepup.KindTOTP}, {Kind: stepup.KindSocial, Provider: "github"},
		{Kind: stepup.KindEmail, Email: "not-an-email", ID: "x"}, {Kind: stepup.KindPhone, Phone: "call me"},
		{Kind: stepup.KindWallet, Chain: stepup.ChainEVM, Address: "0x12"}, {Kind: stepup.KindWallet, Chain: "other"},
	} {
		rig.Equal(t, p.postJSON("/link", cred).is(400).Error, "invalid_input")
	}
	a.Count(rig.Check, 0)

	wallet, signMessage := newWallet(t)
	a.NewUser().Add(wallet)
	p.prove(p.postJSON("/link", wallet), stepup.KindEmail)
	link := p.postJSON("/link", wallet).is(202)
	p.answer(link, "not a signature").is(400)
	p.answer(link, signMessage("another message")).is(422)
	p.answer(link, signMessage(p.choose(link, "").is(200).Data)).is(409)
}

func TestChallengeListsOnlyWhatAPageCanAnswer(t *testing.T) {
	a := newApp(rig.New(t))
	social := a.User.Add(stepup.Credential{Kind: stepup.KindSocial, Provider: "github", Username: "ada"})
	a.User.Add(stepup.Credential{Kind: stepup.KindExternal, Username: "ada"})
	p := a.signIn()
	ch := p.post("/export").challenged()
	rig.Equal(t, len(ch.Credentials), 1)
	p.postJSON("/proofs", map[string]string{"challenge": ch.Challenge, "credential": social}).is(400)

	rig.OK(t, a.Client().Unlink(t.Context(), ch.offers(stepup.KindEmail)))
	rig.Equal(t, p.post("/export").is(403).Error, "no_method")
}

func TestWalletSignsTheOriginOfItsOwnPage(t *testing.T) {
	a := newApp(rig.New(t), func(cfg *backend.Config) {
		cfg.Client.Origin, cfg.Audiences = "", []string{"myapp://mobile", "https://admin.example.com", stepuptest.Origin}
	})
	wallet, _ := newWallet(t)
	a.User.Add(wallet)
	p := a.signIn()
	message := p.choose(p.post("/export"), stepup.KindWallet).is(200).Data
	rig.Equal(t, strings.HasPrefix(message, "app.example.com wants you"), true)
}

func TestChallengeExpires(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	begun, unbegun := p.post("/export"), p.post("/export")
	p.choose(begun, stepup.KindEmail).is(200)
	a.Advance(10*time.Minute + time.Second)
	for _, ch := range []reply{begun, unbegun} {
		rig.Equal(t, p.answer(ch, p.code(ch, stepup.KindEmail)).is(404).Error, "challenge_not_found")
		p.choose(ch, stepup.KindEmail).is(404)
	}
}

func TestChallengeSurvivesAFailureAtDynamic(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	ch := p.post("/export")
	p.choose(ch, stepup.KindEmail).is(200)
	a.Inject(stepuptest.Fault{Route: rig.Verify, Status: 500, Body: `{"error":"inner detail"}`})
	rig.Equal(t, strings.Contains(p.answer(ch, p.code(ch, stepup.KindEmail)).is(502).body, "inner"), false)
	p.answer(ch, p.code(ch, stepup.KindEmail)).is(204)
}

func TestProofsRefusesMalformedRequests(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	id := `{"challenge":"` + p.post("/export").Challenge + `"`
	for _, body := range []string{
		"", "null", "[]", "{}", id, id + "}", id + "}{}", id + `,"answer":123456}`, id + `,"credential":"other"}`,
		id + `,"answer":"123456"}`, // no credential is chosen yet
	} {
		rig.Equal(t, p.send(http.MethodPost, "/proofs", []byte(body)).is(400).Error, "invalid_input")
	}
	large := p.answer(reply{Challenge: "unknown"}, strings.Repeat("1", 64<<10)).is(400)
	rig.Equal(t, strings.Contains(large.Message, "64 KiB"), true)
	p.answer(reply{Challenge: "unknown"}, "123456").is(404)
	rig.Equal(t, p.send(http.MethodGet, "/proofs", nil).is(405).header.Get("Allow"), "POST")
	p.bearer("").post("/proofs").is(401)
	a.Count(rig.Send, 0)
}
