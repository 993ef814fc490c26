package reauth_test

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
)

// kms hides a key's type, as a remote signer does.
type kms struct{ crypto.Signer }

func externalUser(t *testing.T, signer crypto.Signer) (*rig.Rig, reauth.AssertionKey) {
	r := rig.New(t)
	r.Trust("k1", "https://auth.example.com", signer.Public())
	r.User.Add(stepup.Credential{Kind: stepup.KindExternal, Username: "user-7"})
	r.Cfg.Session = r.User.Config().Session
	return r, reauth.AssertionKey{Signer: kms{signer}, KeyID: "k1", Issuer: "https://auth.example.com", Audience: "dynamic"}
}

func TestAssertionStandsInForMFAWithAnyKey(t *testing.T) {
	signers := []crypto.Signer{rig.Must(rsa.GenerateKey(rand.Reader, 2048))(t), ed25519.NewKeyFromSeed(make([]byte, 32))}
	for _, curve := range []elliptic.Curve{elliptic.P256(), elliptic.P384(), elliptic.P521()} {
		signers = append(signers, rig.Must(ecdsa.GenerateKey(curve, rand.Reader))(t))
	}
	for _, signer := range signers {
		r, key := externalUser(t, signer)
		r.User.AddTOTP()
		r.Cfg.Now = func() time.Time { return r.Now().Add(-3 * time.Hour) }
		c := r.With(reauth.Assertion(key.Sign))
		rig.OK(t, r.Export(t.Context(), c), r.Export(t.Context(), c), c.Elevate(t.Context(), stepup.ScopeCredentialLink, stepup.ScopeCredentialUnlink))
		r.Count("POST externalAuth/verify", 3)
	}
}

func TestFetchedAssertionIsChecked(t *testing.T) {
	r, key := externalUser(t, ed25519.NewKeyFromSeed(make([]byte, 32)))
	export := func(key reauth.AssertionKey, change func(*reauth.AssertionRequest)) error {
		return r.Export(t.Context(), r.With(reauth.Assertion(func(ctx context.Context, req reauth.AssertionRequest) (string, error) {
			change(&req)
			return key.Sign(ctx, req)
		})))
	}
	same := func(*reauth.AssertionRequest) {}
	rig.Says(t, export(key, func(req *reauth.AssertionRequest) { req.Subject = "user-8" }), "not this external user's")
	rig.Says(t, export(key, func(req *reauth.AssertionRequest) { req.Now = req.Now.Add(-time.Hour) }), "expired")
	rig.Says(t, export(reauth.AssertionKey{Signer: key.Signer, KeyID: "k1", Issuer: "other"}, same), "not trusted")
	rig.Says(t, export(reauth.AssertionKey{Signer: ed25519.PrivateKey(nil)}, same), "Signer is nil")

	once := rig.Must(key.Sign(t.Context(), reauth.AssertionRequest{Subject: "user-7", Scopes: []stepup.Scope{stepup.ScopeWalletExport}}))(t)
	c := r.With(reauth.Assertion(func(context.Context, reauth.AssertionRequest) (string, error) { return once + "\n", nil }))
	rig.OK(t, r.Export(t.Context(), c))
	rig.Says(t, r.Export(t.Context(), c), "new jti")
}
