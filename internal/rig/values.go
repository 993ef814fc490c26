package rig

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"net/http"
	"strings"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/evm"
	"github.com/stepup-go/stepup/stepuptest"
)

const (
	// Elevated is the header that carries a step-up token.
	Elevated = "X-Dyn-Elevated-Access-Token"
	// NeedsStepUp is the body of a 403 that asks for a step-up.
	NeedsStepUp = `{"error":"Elevated access token required"}`
)

// Policies for a scope that is enforced.
var (
	MultiUse  = stepuptest.Policy{Enforced: true}
	SingleUse = stepuptest.Policy{Enforced: true, SingleUse: true}
)

// Phone is a phone number to link.
var Phone = stepup.Credential{Kind: stepup.KindPhone, CallingCode: "1", Phone: "5551234242"}

// TooMany returns a fault that answers 429, with after as its Retry-After unless that is empty.
func TooMany(route, after string, times int) stepuptest.Fault {
	f := stepuptest.Fault{Route: route, Times: times, Status: 429, Body: "slow down", Header: http.Header{}}
	if after != "" {
		f.Header.Set("Retry-After", after)
	}
	return f
}

// ByEmail returns an identity that signs the user in with an emailed code.
func (r *Rig) ByEmail() stepup.Identity { return reauth.EmailIdentity(r.User.Email, r.User.Answer) }

// NewWallet returns an Ethereum signer whose key is one hex digit, repeated.
func NewWallet(t testing.TB, digit string) reauth.Signer {
	return Must(evm.FromHex(strings.Repeat(digit, 64)))(t)
}

// NewKey returns a new P-256 key.
func NewKey(t testing.TB) *ecdsa.PrivateKey {
	return Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t)
}

// ClaimsOf reads a JWT or an Authorization header. Anything else has empty claims.
func ClaimsOf(jwt string) *claims.Claims {
	if read, err := claims.Parse(strings.TrimPrefix(jwt, "Bearer ")); err == nil {
		return read
	}
	return new(claims.Claims)
}
