package reauth_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

// lastBody returns where the body of the latest request to a route will be decoded.
func lastBody[T any](r *rig.Rig, suffix string) *T {
	last := new(T)
	r.Intercept(suffix, func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		body, _ := io.ReadAll(req.Body)
		*last = *new(T)
		_ = json.Unmarshal(body, last)
		req = req.Clone(req.Context())
		req.Body = io.NopCloser(bytes.NewReader(body))
		return next.RoundTrip(req)
	})
	return last
}

// hopeless returns identities that can never be proved.
func hopeless(t *testing.T, ask stepup.CodeFunc) map[string]stepup.Identity {
	phone := func(country, code, number string) stepup.Identity {
		return reauth.PhoneIdentity(reauth.Phone{Country: country, CallingCode: code, Number: number}, ask)
	}
	open := as(t, "ada").Open
	return map[string]stepup.Identity{
		"no at sign":           reauth.EmailIdentity("not-an-email", ask),
		"no dot":               reauth.EmailIdentity("ada@example", ask),
		"invisible letter":     reauth.EmailIdentity("a\u200bda@example.com", ask),
		"long address":         reauth.EmailIdentity(strings.Repeat("a", 243)+"@example.com", ask),
		"no CodeFunc":          reauth.EmailIdentity("ada@example.com", nil),
		"letters in a phone":   phone("GB", "44", "07400 I23456"),
		"unknown calling code": phone("", "999", "5551234"),
		"two calling codes":    phone("GB", "44", "+1 201 555 0123"),
		"unclear prefix":       phone("DE", "49", "49 30 123456"),
		"two mobile numbers":   phone("ZA", "27", "27 712 3456"),
		"long phone":           phone("AR", "54", "011 15-2345-6789"),
		"country's name":       phone("Germany", "49", "1512 3456789"),
		"short address":        reauth.WalletIdentity(external{evmSigner(t), "0x12", nil}),
		"nil signer":           reauth.WalletIdentity(nil),
		"no Open":              reauth.SocialIdentity("github", reauth.SocialConfig{}),
		"relative redirect":    reauth.SocialIdentity("github", reauth.SocialConfig{Open: open, Poll: true, RedirectURL: "/back"}),
	}
}

func TestHopelessIdentityIsInvalidInputAndSendsNothing(t *testing.T) {
	r := rig.New(t)
	r.Cfg.Session = ""
	for name, id := range hopeless(t, r.User.Answer) {
		t.Run(name, func(t *testing.T) { rig.Is(t, r.Client().SignIn(t.Context(), id), stepup.ErrInvalidInput) })
	}
	r.Count("", 0)
}

func TestEmailAddressMayBeInQuotes(t *testing.T) {
	r := rig.New(t)
	for _, typed := range []string{`"ada@example.com"`, " 'ada@example.com'\r\n", "“ada@example.com”"} {
		rig.OK(t, r.Client().SignIn(t.Context(), reauth.EmailIdentity(typed, r.User.Answer)))
	}
	rig.Equal(t, len(r.Inbox("ada@example.com")), 3)
}

func TestPhonePrefixIsRemovedWhereItIsOne(t *testing.T) {
	for want, phones := range map[string][]reauth.Phone{
		"+447700900123": {
			{"GB", "44", "07700 900123"}, {"uk", "+44", "+44 7700 900123"}, {"GB", "0044", "+44 (0)7700 900123"},
			{"GB", "44", "0044 7700 900123"}, {"GB", "44", "447700900123"}, {"GB", "44", "011 44 7700 900123"},
			{"GB", "44", "＋４４ ７７００ ９００１２３"}, {"GB", `"44"`, `"07700/900123"`}, {"GB", "44", "tel:+44-7700-900123"},
		},
		"+12015550123":   {{"US", "1", "1 (201) 555-0123"}, {"", "1", "(+1) 201.555.0123"}, {"US", "1", "001 201 555 0123"}},
		"+79123456789":   {{"RU", "7", "8 (912) 345-67-89"}, {"RU", "7", "7 912 345 67 89"}, {"RU", "7", "810 7 912 3456789"}},
		"+78121234567":   {{"RU", "7", "812 123-45-67"}, {"RU", "7", "8 812 123-45-67"}},
		"+36201234567":   {{"HU", "36", "06 20 123 4567"}},
		"+390212345678":  {{"IT", "39", "02 1234 5678"}, {"IT", "39", "+39 02 1234 5678"}},
		"+393931234567":  {{"IT", "39", "393 123 4567"}, {"IT", "39", "39 393 123 4567"}},
		"+2250123456789": {{"CI", "225", "01 23 45 67 89"}, {"CI", "225", "00225 01 23 45 67 89"}},
		"+919123456789":  {{"IN", "91", "91234 56789"}, {"IN", "91", "91 91234 56789"}, {"IN", "91", "091234 56789"}},
		"+494921123456":  {{"DE", "49", "+49 4921 123456"}},
	} {
		r := rig.New(t)
		sent := lastBody[struct{ PhoneCountryCode, PhoneNumber string }](r, "smsVerifications/create")
		r.Inject(stepuptest.Fault{Route: "POST smsVerifications/create", Times: 100, Status: 200, Body: `{"verificationUUID":"u"}`})
		for _, phone := range phones {
			byHand := stepup.Credential{Kind: stepup.KindPhone, Country: phone.Country, CallingCode: phone.CallingCode, Phone: phone.Number}
			for _, id := range []stepup.Identity{reauth.PhoneIdentity(phone, nil), {Credential: byHand, Method: reauth.SMS(nil)}} {
				pending, err := r.Client().BeginSignIn(t.Context(), id)
				shown := pending.Credential()
				if got := "+" + sent.PhoneCountryCode + sent.PhoneNumber; err != nil || got != want || "+"+shown.CallingCode+shown.Phone != want {
					t.Errorf("%v went to %s, shown as %v, with the error %v; want %s", phone, got, shown, err, want)
				}
			}
		}
	}
}

func TestResendGoesToTheSameNumber(t *testing.T) {
	r := rig.New(t)
	id := reauth.PhoneIdentity(reauth.Phone{Country: "DE", CallingCode: "49", Number: "+49 4921 123456"}, r.Types(stepup.ErrResend))
	rig.OK(t, r.Client().SignIn(t.Context(), id))
	rig.Equal(t, len(r.Inbox("+494921123456")), 2)
}

func TestPhoneThatDynamicHoldsIsNotAltered(t *testing.T) {
	for _, number := range []string{"07700900123", "447700900123"} {
		r := rig.New(t)
		r.User.Add(stepup.Credential{Kind: stepup.KindPhone, Country: "GB", CallingCode: "44", Phone: number})
		rig.OK(t, r.Export(t.Context(), r.With(reauth.SMS(r.User.Answer))))
		rig.Equal(t, len(r.Inbox("+44"+number)), 1)
	}
}

func TestBytesThatAreNoKeyPairAreRefused(t *testing.T) {
	secret := ed25519.PrivateKey(bytes.Repeat([]byte{7}, 64))
	for _, key := range []crypto.Signer{secret, &secret, secret[:32], nil, (*ed25519.PrivateKey)(nil), kms{}} {
		rig.Is(t, rig.Err(reauth.SolanaSigner(key)), stepup.ErrInvalidInput)
		_, err := reauth.AssertionKey{Signer: key}.Sign(t.Context(), reauth.AssertionRequest{Subject: "u"})
		rig.Is(t, err, stepup.ErrInvalidInput)
	}
	// A wrapper hides the key, so it is found out when it signs.
	r := rig.New(t)
	rig.Says(t, r.Client().SignIn(t.Context(), reauth.WalletIdentity(rig.Must(reauth.SolanaSigner(kms{secret}))(t))), "its own public key")
	r.Count("POST wallets/signin", 0)
}

// faulty is a remote key whose service misbehaves.
type faulty struct {
	crypto.Signer
	sign func() []byte
}

func (f faulty) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) { return f.sign(), nil }

func TestSignerThatMisbehavesGivesAnError(t *testing.T) {
	keys := []crypto.Signer{
		ed25519.NewKeyFromSeed(make([]byte, 32)), rig.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t),
		rig.Must(rsa.GenerateKey(rand.Reader, 2048))(t),
	}
	for want, sign := range map[string]func() []byte{
		"returned no": func() []byte { return []byte{1, 2, 3} },
		"panicked":    func() []byte { panic("unplugged") },
	} {
		for _, key := range keys {
			_, err := reauth.AssertionKey{Signer: faulty{key, sign}}.Sign(t.Context(), reauth.AssertionRequest{Subject: "u"})
			rig.Says(t, err, want)
		}
		solana := rig.Must(reauth.SolanaSigner(faulty{keys[0], sign}))(t)
		rig.Says(t, rig.Err(solana.SignMessage(t.Context(), nil)), want)
	}

	r, signer := rig.New(t), evmSigner(t)
	for want, id := range map[string]stepup.Identity{
		"Signer panicked with a value of type string": reauth.WalletIdentity(external{signer, signer.Address(), func([]byte) []byte { panic("unplugged") }}),
		"Signer panicked":        reauth.WalletIdentity((*external)(nil)),
		"AssertionFunc panicked": reauth.ExternalIdentity("u", func(context.Context, reauth.AssertionRequest) (string, error) { panic("x") }),
		"Open panicked":          reauth.SocialIdentity("github", reauth.SocialConfig{Open: func(context.Context, string) error { panic("x") }}),
	} {
		rig.Says(t, r.Client().SignIn(t.Context(), id), want)
	}
	rig.Equal(t, reauth.Wallet((*external)(nil), signer).Accepts(reauth.WalletIdentity(signer).Credential), true)
}

func TestSignerThatIgnoresItsContextHoldsNobodyUp(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		signer, start := evmSigner(t), time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		stuck := external{signer, signer.Address(), func([]byte) []byte { time.Sleep(time.Minute); return nil }}
		rig.Is(t, r.Client().SignIn(ctx, reauth.WalletIdentity(stuck)), context.DeadlineExceeded)
		rig.Equal(t, time.Since(start), time.Second)
		time.Sleep(time.Minute)
	})
}

func TestAssertionMayBeInQuotesButMustBeAJWT(t *testing.T) {
	r, key := externalUser(t, ed25519.NewKeyFromSeed(make([]byte, 32)))
	export := func(format string) error {
		return r.Export(t.Context(), r.With(reauth.Assertion(func(ctx context.Context, req reauth.AssertionRequest) (string, error) {
			jwt, err := key.Sign(ctx, req)
			return strings.ReplaceAll(format, "%", jwt), err
		})))
	}
	rig.OK(t, export("\"%\"\r\n"))
	for _, format := range []string{"", "<html>", `{"jwt":"%"}`, "%" + strings.Repeat("A", 64<<10)} {
		rig.Is(t, export(format), stepup.ErrInvalidInput)
	}
	r.Count("POST externalAuth/verify", 1)
}
