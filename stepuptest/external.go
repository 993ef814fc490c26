package stepuptest

import (
	"crypto"
	"errors"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

type trustedKey struct {
	issuer string
	key    crypto.PublicKey
}

// Trust turns on external auth for a key, as if it were in the app's JWKS.
func (s *Server) Trust(keyID, issuer string, key crypto.PublicKey) {
	s.locked(func() { s.trusted[keyID] = trustedKey{issuer, key} })
}

type externalClaims struct {
	jwt.RegisteredClaims
	Scope string `json:"scope"`
}

func errExternal(why string) error { return invalid("invalid_external_auth", why) }

func (c *call) externalJWT() (claims externalClaims, err error) {
	var in struct{ JWT string }
	if err := c.decode(&in); err != nil {
		return claims, err
	}
	_, err = jwt.ParseWithClaims(in.JWT, &claims, func(t *jwt.Token) (any, error) {
		keyID, _ := t.Header["kid"].(string)
		if trusted, ok := c.trusted[keyID]; ok && trusted.issuer == claims.Issuer {
			return trusted.key, nil
		}
		return nil, errors.New("the key or the issuer is not trusted")
	}, jwt.WithValidMethods([]string{"RS256", "ES256", "ES384", "ES512", "EdDSA"}),
		jwt.WithExpirationRequired(), jwt.WithTimeFunc(func() time.Time { return c.now }))
	if err != nil {
		return claims, errExternal(err.Error())
	}
	if claims.Subject == "" {
		return claims, errExternal("The JWT has no sub")
	}
	return claims, nil
}

func (c *call) externalSignIn() (any, error) {
	claims, err := c.externalJWT()
	if err != nil {
		return nil, err
	}
	return c.signIn(externalCredential(claims.Subject))
}

func (c *call) externalVerify() (any, error) {
	claims, err := c.externalJWT()
	if err != nil {
		return nil, err
	}
	with, scopes := c.session.signedInWith, strings.Fields(claims.Scope)
	if with.Format != formatExternal || with.PublicIdentifier != claims.Subject {
		return nil, errExternal("The session is not this external user's")
	}
	if _, used := c.assertions.get(claims.ID, c.now); used || claims.ID == "" || len(scopes) == 0 {
		return nil, errExternal("An assertion needs a scope and a new jti")
	}
	if err := c.checkScopes(scopes...); err != nil {
		return nil, err
	}
	c.assertions.put(claims.ID, struct{}{}, c.now, claims.ExpiresAt.Sub(c.now))
	return struct {
		Token string `json:"elevatedAccessToken"`
	}{c.elevate(scopes)}, nil
}
