package passkey_test

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/go-webauthn/webauthn/protocol"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

type (
	options   = protocol.PublicKeyCredentialRequestOptions
	assertion = protocol.CredentialAssertionResponse
)

func enrol(r *rig.Rig) (*passkey.Software, stepup.Credential) {
	auth := new(passkey.Software)
	return auth, rig.Must(r.Client().Link(r.T.Context(), passkey.Identity(auth)))(r.T)
}

func TestPasskeyIsRegisteredSavedUsedAndDeleted(t *testing.T) {
	r := rig.New(t)
	auth, cred := enrol(r)
	saved := rig.Must(auth.Save())(t)
	for range 2 { // one saved copy stays good
		c := r.With(passkey.Method(rig.Must(passkey.Load(saved))(t)))
		rig.OK(t, r.Export(t.Context(), c), c.SignIn(t.Context(), reauth.EmailIdentity(r.User.Email, r.User.Answer)))
	}
	c := r.Client()
	rig.Says(t, rig.Err(c.Link(t.Context(), passkey.Identity(auth))), "already registered")
	rig.Equal(t, rig.Must(c.Factors(t.Context()))(t)[0], cred)
	rig.OK(t, c.Unlink(t.Context(), cred.ID))
	rig.Equal(t, len(rig.Must(c.Factors(t.Context()))(t)), 0)
	rig.Equal(t, fmt.Sprintf("%v %#v %s", auth, auth, auth), "passkey.Software passkey.Software passkey.Software")
}

func TestAuthenticatorWithoutThePasskeyYieldsToTheNextMethod(t *testing.T) {
	r := rig.New(t)
	enrol(r)
	rig.OK(t, r.Export(t.Context(), r.With(passkey.Method(new(passkey.Software)), mfa.RecoveryCode(r.User.Answer))))
	r.Count("POST users/mfa/auth/recovery", 1)
}

func TestSplitProofRelaysStandardJSON(t *testing.T) {
	r := rig.New(t)
	auth, _ := enrol(r)
	c := r.Client()
	ch := rig.Must(c.Check(t.Context(), stepup.ScopeWalletExport))(t)
	pending := rig.Must(ch.Begin(t.Context(), ch.Credentials[0], passkey.Method(nil)))(t)
	rig.Equal(t, strings.Contains(pending.Data(), `"allowCredentials":[{"type":"public-key","id":"`), true)

	o := options{Origin: stepuptest.Origin}
	rig.OK(t, json.Unmarshal([]byte(pending.Data()), &o))
	answer := string(rig.Must(json.Marshal(rig.Must(auth.Get(t.Context(), o))(t)))(t))
	rig.Says(t, c.Finish(t.Context(), pending, passkey.Method(nil), "{}"), "not the JSON")
	rig.OK(t, c.Finish(t.Context(), pending, passkey.Method(nil), answer))
	rig.Is(t, c.Finish(t.Context(), pending, passkey.Method(nil), answer), stepup.ErrProofExpired)
}

func TestDynamicsOwnFormOfOptionsIsRead(t *testing.T) {
	r := rig.New(t)
	enrol(r)
	ch := rig.Must(r.Client().Check(t.Context(), stepup.ScopeWalletExport))(t)
	r.Inject(stepuptest.Fault{Status: 200, Body: `{"challenge":"AAAA","hints":"hybrid"}`})
	rig.Equal(t, rig.Must(ch.Begin(t.Context(), ch.Credentials[0], passkey.Method(nil)))(t).Data(), `{"challenge":"AAAA"}`)
	r.Inject(stepuptest.Fault{Status: 200, Body: `{"publicKey":{"challenge":"AAAA"}}`})
	rig.Says(t, rig.Err(ch.Begin(t.Context(), ch.Credentials[0], passkey.Method(nil))), "no challenge")
}

// meddler changes what a Software is asked, or what it answers.
type meddler struct {
	*passkey.Software
	before func(*options)
	after  func(*assertion)
}

func (m meddler) Get(ctx context.Context, o options) (*assertion, error) {
	if m.before != nil {
		m.before(&o)
	}
	got, err := m.Software.Get(ctx, o)
	if err == nil && m.after != nil {
		m.after(got)
	}
	return got, err
}

// counting signs an assertion again, with a counter.
func counting(t *testing.T, auth *passkey.Software, count byte) meddler {
	var saved struct{ Passkeys []struct{ PrivateKey []byte } }
	rig.OK(t, json.Unmarshal(rig.Must(auth.Save())(t), &saved))
	key := rig.Must(ecdsa.ParseRawPrivateKey(elliptic.P256(), saved.Passkeys[0].PrivateKey))(t)
	return meddler{Software: auth, after: func(a *assertion) {
		response := &a.AssertionResponse
		response.AuthenticatorData[36] = count
		client := sha256.Sum256(response.ClientDataJSON)
		digest := sha256.Sum256(slices.Concat([]byte(response.AuthenticatorData), client[:]))
		response.Signature = rig.Must(ecdsa.SignASN1(rand.Reader, key, digest[:]))(t)
	}}
}

func TestOriginChallengeSignatureAndCounterAreChecked(t *testing.T) {
	r := rig.New(t)
	auth, _ := enrol(r)
	export := func(m meddler) error { return r.Export(t.Context(), r.With(passkey.Method(m))) }
	rig.Says(t, export(meddler{auth, func(o *options) { o.Origin = "https://sub.app.example.com" }, nil}), "origin")
	rig.Says(t, export(meddler{auth, func(o *options) { o.Origin = "https://evilapp.example.com" }, nil}), "not within the relying party")
	rig.Says(t, export(meddler{auth, func(o *options) { o.Origin = "" }, nil}), "Config.Origin")
	rig.Is(t, export(meddler{auth, func(o *options) { o.Challenge[0]++ }, nil}), stepup.ErrProofExpired)
	rig.Says(t, export(meddler{auth, nil, func(a *assertion) { a.AssertionResponse.Signature[9]++ }}), "signature")
	rig.OK(t, export(counting(t, auth, 5)), export(counting(t, auth, 6)))
	rig.Says(t, export(counting(t, auth, 6)), "counter")
}

func TestStoredAuthenticatorOpens(t *testing.T) {
	stored := rig.Must(os.ReadFile("testdata/software-v1.json"))(t)
	windows := append([]byte("\ufeff"), bytes.ReplaceAll(stored, []byte("\n"), []byte("\r\n"))...)
	for _, data := range [][]byte{stored, windows} {
		auth := rig.Must(passkey.Load(data))(t)
		got := rig.Must(auth.Get(t.Context(), options{Origin: "https://app.example.com", Challenge: []byte("c")}))(t)
		rig.Equal(t, string(got.RawID)+" "+string(got.AssertionResponse.UserHandle), "sample-id sample-user")
		rig.Equal(t, string(rig.Must(auth.Save())(t))+"\n", string(stored))
	}
	for data, want := range map[string]string{
		"": "not a saved", string(stored[:40]): "cut off", `{"version":2,"passkeys":7}`: "newer release", `{"version":1,"passkeys":[{}]}`: "damaged",
	} {
		rig.Says(t, rig.Err(passkey.Load([]byte(data))), want)
	}
}

func FuzzSavedAuthenticators(f *testing.F) {
	f.Add(rig.Must(os.ReadFile("testdata/software-v1.json"))(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		if auth, err := passkey.Load(data); err == nil {
			saved := rig.Must(auth.Save())(t)
			rig.Equal(t, string(rig.Must(rig.Must(passkey.Load(saved))(t).Save())(t)), string(saved))
		}
	})
}
