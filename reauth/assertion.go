package reauth

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/rawsig"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// AssertionRequest is what the app's backend is asked to vouch for.
type AssertionRequest struct {
	Subject string         // the app's own id for the user
	Scopes  []stepup.Scope // empty for a sign-in
	Now     time.Time      // on Dynamic's clock, for iat and exp
}

// AssertionFunc returns a JWT signed by a key in the environment's JWKS, with
// the claims sub, scope, a unique jti, and exp. [AssertionKey.Sign] is one.
type AssertionFunc func(context.Context, AssertionRequest) (string, error)

// Assertion steps up with a JWT in which the app's own backend vouches for the
// user, so nobody is asked. It works for users who signed in through the app's own
// auth, even if they have MFA. For a split proof fetch may be nil, and the answer
// is the JWT.
func Assertion(fetch AssertionFunc) stepup.Method { return assertion{fetch} }

// ExternalIdentity is a user of the app's own auth, to sign in with.
func ExternalIdentity(subject string, fetch AssertionFunc) stepup.Identity {
	return stepup.Identity{Credential: stepup.Credential{Kind: stepup.KindExternal, Username: subject}, Method: Assertion(fetch)}
}

type assertion struct{ fetch AssertionFunc }

func (assertion) String() string                   { return "backend assertion" }
func (assertion) Accepts(c stepup.Credential) bool { return c.Kind == stepup.KindExternal }

func (m assertion) Validate(p *stepup.Proof) error {
	if p.Blocking && m.fetch == nil {
		return errs.Invalid("reauth: the assertion method has no AssertionFunc, so it serves only split proofs: give it one")
	}
	return nil
}

func (m assertion) Begin(_ context.Context, p *stepup.Proof) error { return m.Validate(p) }

func (m assertion) Ask(ctx context.Context, p *stepup.Proof) (string, error) {
	request := AssertionRequest{Subject: p.Credential.Username, Scopes: p.Scopes, Now: p.Now()}
	return guard.Go(ctx, "reauth: the AssertionFunc", func() (string, error) { return m.fetch(ctx, request) })
}

var jwtPattern = regexp.MustCompile(`^[\w=-]+\.[\w=-]+\.[\w=-]*$`)

func (assertion) Finish(ctx context.Context, p *stepup.Proof, answer string) error {
	if len(answer) > maxAnswer {
		return errLongAnswer
	}
	body := wire.ExternalJWT{JWT: text.Unquote(answer)}
	switch {
	case !jwtPattern.MatchString(body.JWT):
		return errs.Invalid("reauth: the assertion is empty, or is not a JWT")
	case p.Purpose == stepup.PurposeSignIn:
		return p.Submit(ctx, "externalAuth/signin", body)
	}
	return p.Submit(ctx, "externalAuth/verify", body)
}

// AssertionKey signs assertions in this process. Whoever can use it can step up
// as any external user, so it belongs on a backend.
type AssertionKey struct {
	// Signer is an RSA (RS256), ECDSA (ES256, ES384, ES512) or ed25519 key. It
	// may be in a KMS.
	Signer crypto.Signer
	// KeyID is the key's kid in the JWKS.
	KeyID string
	// Issuer and Audience are as the environment's external auth has them.
	// Audience is optional.
	Issuer, Audience string
}

const (
	// An assertion is exchanged at once, and is good only once.
	assertionLife = time.Minute
	// Dynamic ends a session when the JWT that signed it in expires.
	signInLife = 2 * time.Hour
)

// Sign is an AssertionFunc.
func (k AssertionKey) Sign(_ context.Context, r AssertionRequest) (string, error) {
	method, err := guard.Call("reauth: AssertionKey.Signer", k.signingMethod)
	if err != nil {
		return "", err
	}
	if r.Subject == "" {
		return "", errs.Invalid("reauth: an assertion needs the user's external id")
	}
	if r.Now.IsZero() {
		r.Now = time.Now()
	}
	life := assertionLife
	if len(r.Scopes) == 0 {
		life = signInLife
	}
	claims := struct {
		jwt.RegisteredClaims
		Scope    string `json:"scope,omitempty"`
		Audience string `json:"aud,omitempty"`
	}{
		jwt.RegisteredClaims{
			Issuer: k.Issuer, Subject: r.Subject, ID: rand.Text(),
			IssuedAt: jwt.NewNumericDate(r.Now), ExpiresAt: jwt.NewNumericDate(r.Now.Add(life)),
		},
		strings.Join(wire.Request(r.Scopes).RequestedScopes, " "), k.Audience,
	}
	token := jwt.NewWithClaims(method, claims)
	if k.KeyID != "" {
		token.Header["kid"] = k.KeyID
	}
	signed, err := token.SignedString(k.Signer)
	if err != nil {
		return "", fmt.Errorf("reauth: signing the assertion: %w", err)
	}
	return signed, nil
}

// signerMethod lets golang-jwt, which wants the private key itself, use any crypto.Signer.
type signerMethod struct {
	jwt.SigningMethod
	hash crypto.Hash
}

func (m signerMethod) Sign(input string, key any) ([]byte, error) {
	return rawsig.Sign(key.(crypto.Signer), m.hash, []byte(input))
}

func (k AssertionKey) signingMethod() (jwt.SigningMethod, error) {
	public, err := rawsig.Public(k.Signer)
	if err != nil {
		return nil, errs.Invalid("reauth: AssertionKey.Signer is nil or damaged: %w", err)
	}
	switch public := public.(type) {
	case *rsa.PublicKey:
		return signerMethod{jwt.SigningMethodRS256, crypto.SHA256}, nil
	case ed25519.PublicKey:
		return signerMethod{jwt.SigningMethodEdDSA, 0}, nil
	case *ecdsa.PublicKey:
		for _, m := range []*jwt.SigningMethodECDSA{jwt.SigningMethodES256, jwt.SigningMethodES384, jwt.SigningMethodES512} {
			if public.Params().Name == fmt.Sprint("P-", m.CurveBits) {
				return signerMethod{m, m.Hash}, nil
			}
		}
	}
	return nil, errs.Invalid("reauth: AssertionKey.Signer must be RSA, ed25519, or ECDSA on P-256, P-384 or P-521")
}

// Format prints the key's names, and not the key.
func (k AssertionKey) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "AssertionKey{KeyID: %q, Issuer: %q}", k.KeyID, k.Issuer)
}

// LogValue logs what Format prints.
func (k AssertionKey) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(k)) }
