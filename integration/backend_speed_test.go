package integration

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"math/big"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

const sessionIssuer = "app.dynamicauth.com/env"

// sessionMint issues sessions by the hundred thousand. Its RSA key is a product of
// many small primes, which is worthless as a key, but signs ten times as fast as a
// real one and costs the same to verify.
type sessionMint struct {
	modulus *big.Int
	factors []mintFactor
	issued  []string
}

// mintFactor is one prime's part of a signature, by the Chinese remainder theorem.
type mintFactor struct{ prime, exponent, weight *big.Int }

var mint = sync.OnceValue(func() *sessionMint {
	m, one := &sessionMint{modulus: new(big.Int)}, big.NewInt(1)
	for m.modulus.BitLen() != 2048 {
		m.modulus, m.factors = big.NewInt(1), nil
		for len(m.factors) < 32 {
			bits := 64
			if len(m.factors) == 31 {
				bits = 2048 - m.modulus.BitLen()
			}
			prime, _ := rand.Prime(rand.Reader, bits)
			if exponent := new(big.Int).ModInverse(big.NewInt(65537), new(big.Int).Sub(prime, one)); exponent != nil {
				m.modulus.Mul(m.modulus, prime)
				m.factors = append(m.factors, mintFactor{prime: prime, exponent: exponent})
			}
		}
	}
	for i, f := range m.factors {
		rest := new(big.Int).Div(m.modulus, f.prime)
		m.factors[i].weight = rest.Mul(rest, new(big.Int).ModInverse(rest, f.prime))
	}
	return m
})

func (m *sessionMint) sign(text string) []byte {
	const sha256Header = "\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20"
	digest := sha256.Sum256([]byte(text))
	padded := new(big.Int).SetBytes(slices.Concat([]byte("\x01"+strings.Repeat("\xff", 202)+"\x00"+sha256Header), digest[:]))
	var signature, part big.Int
	for _, f := range m.factors {
		part.Exp(part.Mod(padded, f.prime), f.exponent, f.prime)
		signature.Add(&signature, part.Mul(&part, f.weight))
	}
	return signature.Mod(&signature, m.modulus).FillBytes(make([]byte, 256))
}

// sessions returns the sessions of n users, each about as long as one of Dynamic's.
func (m *sessionMint) sessions(b *testing.B, n int) []string {
	for i := len(m.issued); i < n; i++ {
		id := fmt.Sprintf("%036d", i)
		token := jwt.NewWithClaims(jwt.SigningMethodRS256, jwt.MapClaims{
			"iss": sessionIssuer, "environment_id": "env", "aud": stepuptest.Origin, "scope": "user:basic",
			"sub": id, "sid": id, "originalSid": id, "last_verified_credential_id": id, "session_public_key": id + id,
			"iat": time.Now().Unix(), "exp": time.Now().Add(24 * time.Hour).Unix(),
		})
		token.Header["kid"] = "key"
		text := rig.Must(token.SigningString())(b)
		m.issued = append(m.issued, text+"."+base64.RawURLEncoding.EncodeToString(m.sign(text)))
	}
	return m.issued[:n]
}

// RoundTrip answers as Dynamic would: with the keys, or that a TOTP code is required.
func (m *sessionMint) RoundTrip(req *http.Request) (*http.Response, error) {
	body := `{"isRequired":true,"credentials":[{"id":"device","type":"totp"}]}`
	if strings.HasSuffix(req.URL.Path, "/jwks") {
		n := base64.RawURLEncoding.EncodeToString(m.modulus.Bytes())
		body = `{"keys":[{"kid":"key","kty":"RSA","alg":"RS256","use":"sig","e":"AQAB","n":"` + n + `"}]}`
	}
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(body))}, nil
}

func mintBackend(b *testing.B) *backend.Backend {
	cfg := stepup.Config{EnvironmentID: "env", Origin: stepuptest.Origin, Base: mint()}
	return rig.Must(backend.New(backend.Config{Client: cfg}))(b)
}

// authenticator returns a function that takes a JWT through the whole middleware.
func authenticator(b *testing.B) func(jwt string) {
	passed := false
	handler := mintBackend(b).Authenticate(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, passed = backend.UserFrom(r.Context())
	}))
	req, w := httptest.NewRequest(http.MethodPost, "/", nil), httptest.NewRecorder()
	return func(jwt string) {
		passed = false
		req.Header.Set("Authorization", "Bearer "+jwt)
		if handler.ServeHTTP(w, req); !passed {
			b.Fatal(w.Body)
		}
	}
}

func BenchmarkAuthenticate(b *testing.B) {
	sessions := mint().sessions(b, 2000)
	b.Run("go-oidc", func(b *testing.B) {
		ctx := oidc.ClientContext(b.Context(), &http.Client{Transport: mint()})
		keys := oidc.NewRemoteKeySet(ctx, "http://localhost/jwks")
		verifier := oidc.NewVerifier(sessionIssuer, keys, &oidc.Config{ClientID: stepuptest.Origin})
		rig.Must(verifier.Verify(ctx, sessions[0]))(b)
		for i := 0; b.Loop(); i++ {
			if _, err := verifier.Verify(ctx, sessions[i%len(sessions)]); err != nil {
				b.Fatal(err)
			}
		}
	})
	b.Run("new", func(b *testing.B) {
		var authenticate func(string)
		for i := 0; b.Loop(); i++ {
			if i%len(sessions) == 0 { // its cost, and the fetch of the keys, count against us
				authenticate = authenticator(b)
			}
			authenticate(sessions[i%len(sessions)])
		}
	})
	b.Run("seen", func(b *testing.B) {
		authenticate := authenticator(b)
		for _, jwt := range sessions {
			authenticate(jwt)
		}
		for i := 0; b.Loop(); i++ {
			authenticate(sessions[i%len(sessions)])
		}
	})
}

// BenchmarkBackendSessions has every session open a challenge, and then times
// requests that each open another. The last size is past both bounds on memory.
func BenchmarkBackendSessions(b *testing.B) {
	if testing.Short() {
		b.Skip("setting up 120,000 sessions takes over a minute")
	}
	for _, n := range []int{10_000, 100_000, 120_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			sessions, before := mint().sessions(b, n), heapInUse()
			server := mintBackend(b)
			handler := server.Authenticate(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				server.Error(w, r, cannedExport(b, backend.ClientFrom(r.Context())))
			}))
			req := httptest.NewRequest(http.MethodPost, "/", nil)
			export := func(jwt string) {
				w := httptest.NewRecorder()
				req.Header.Set("Authorization", "Bearer "+jwt)
				if handler.ServeHTTP(w, req); w.Code != http.StatusForbidden {
					b.Fatal(w.Body)
				}
			}
			for _, jwt := range sessions {
				export(jwt)
			}
			held := float64(heapInUse()-before) / (1 << 20)
			for i := 0; b.Loop(); i++ {
				export(sessions[i*7919%n])
			}
			b.ReportMetric(held, "MiB-held")
		})
	}
}
