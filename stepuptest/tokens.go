package stepuptest

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"math/big"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

const (
	elevatedHeader = "X-Dyn-Elevated-Access-Token"
	signingKeyID   = "sandbox"
)

// signingKey is slow to make, so sandboxes share one. A token is still good
// only where it was issued, since its id must be in that sandbox's ledger.
var signingKey = sync.OnceValue(func() *rsa.PrivateKey {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		panic(err) // only for a size that is too small
	}
	return key
})

func signJWT(claims jwt.Claims) string {
	token := jwt.NewWithClaims(jwt.SigningMethodRS256, claims)
	token.Header["kid"] = signingKeyID
	signed, err := token.SignedString(signingKey())
	if err != nil {
		panic(err) // the key and the claims are the sandbox's own
	}
	return signed
}

func (c *call) verifyJWT(token string, into jwt.Claims) bool {
	_, err := jwt.ParseWithClaims(token, into, func(*jwt.Token) (any, error) { return &signingKey().PublicKey, nil },
		jwt.WithValidMethods([]string{"RS256"}), jwt.WithExpirationRequired(), jwt.WithTimeFunc(func() time.Time { return c.now }))
	return err == nil
}

func (c *call) jwks() (any, error) {
	type key struct {
		ID        string `json:"kid"`
		Algorithm string `json:"alg"`
		Type      string `json:"kty"`
		Use       string `json:"use"`
		Exponent  string `json:"e"`
		Modulus   string `json:"n"`
	}
	public, encode := signingKey().PublicKey, base64.RawURLEncoding.EncodeToString
	return struct {
		Keys []key `json:"keys"`
	}{[]key{{signingKeyID, "RS256", "RSA", "sig", encode(big.NewInt(int64(public.E)).Bytes()), encode(public.N.Bytes())}}}, nil
}

type elevatedClaims struct {
	jwt.RegisteredClaims
	Scope     string `json:"scope"`
	SingleUse bool   `json:"singleUse"`
}

// elevate issues a token under the strictest policy among its scopes.
func (c *call) elevate(scopes []string) string {
	claims, life := elevatedClaims{Scope: strings.Join(scopes, " ")}, c.policy(scopes[0]).Life
	for _, scope := range scopes {
		p := c.policy(scope)
		claims.SingleUse, life = claims.SingleUse || p.SingleUse, min(life, p.Life)
	}
	claims.RegisteredClaims = jwt.RegisteredClaims{
		ID: newID(), Subject: c.user.ID, IssuedAt: jwt.NewNumericDate(c.now), ExpiresAt: jwt.NewNumericDate(c.now.Add(life)),
	}
	c.elevated.put(claims.ID, struct{}{}, c.now, life)
	return signJWT(claims)
}

// gate demands a token for scope, and spends it if it is single-use.
func (c *call) gate(scope string) error {
	if !c.policy(scope).Enforced {
		return nil
	}
	token := c.req.Header.Get(elevatedHeader)
	if token == "" {
		return refuse(http.StatusForbidden, "", "Elevated access token required")
	}
	var claims elevatedClaims
	if !c.verifyJWT(token, &claims) || claims.Subject != c.user.ID {
		return refuse(http.StatusForbidden, "", "Elevated access token is invalid or has expired")
	}
	if !slices.Contains(strings.Fields(claims.Scope), scope) {
		return refuse(http.StatusForbidden, "", "Elevated access token lacks the scope "+scope)
	}
	if _, live := c.elevated.get(claims.ID, c.now); !live {
		return refuse(http.StatusForbidden, "", "Elevated access token has been used or revoked")
	}
	if claims.SingleUse {
		c.elevated.remove(claims.ID)
	}
	return nil
}

// RevokeTokens makes the sandbox refuse every elevated token issued so far.
func (s *Server) RevokeTokens() { s.locked(func() { clear(s.elevated.entries) }) }

func tokenID(token string) string {
	if token == "" {
		return ""
	}
	var claims jwt.RegisteredClaims
	if _, _, err := jwt.NewParser().ParseUnverified(token, &claims); err != nil || claims.ID == "" {
		return "unknown"
	}
	return claims.ID
}

func (c *call) check() (any, error) {
	var in struct{ Scope string }
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	if err := c.checkScopes(in.Scope); err != nil {
		return nil, err
	}
	type entry struct {
		ID     string `json:"id"`
		Format string `json:"format"`
		Type   string `json:"type,omitempty"`
	}
	out := struct {
		IsRequired  bool    `json:"isRequired"`
		Credentials []entry `json:"credentials"`
		Default     string  `json:"defaultCredentialId,omitempty"`
	}{IsRequired: c.policy(in.Scope).Enforced, Credentials: []entry{}}
	if !out.IsRequired {
		return out, nil
	}
	for _, d := range c.user.devicesJSON(true) {
		out.Credentials = append(out.Credentials, entry{d.ID, "totp", "totp"})
	}
	for _, p := range c.user.passkeys {
		out.Credentials = append(out.Credentials, entry{p.ID, "passkey", "passkey"})
	}
	for _, cred := range c.user.credentials {
		if !c.user.hasMFA() && cred.SignInEnabled && cred.Format != formatExternal {
			out.Credentials = append(out.Credentials, entry{ID: cred.ID, Format: cred.Format})
		}
	}
	if len(out.Credentials) > 0 {
		out.Default = out.Credentials[0].ID
	}
	return out, nil
}
