package stepuptest

import (
	"net/http"
	"slices"
	"strings"

	"github.com/golang-jwt/jwt/v5"
)

const elevatedHeader = "X-Dyn-Elevated-Access-Token"

// RotateKey makes the sandbox sign its JWTs with a new key, under a new key id.
// The earlier keys stay in the JWKS, and their JWTs stay good.
func (s *Server) RotateKey() { s.locked(s.keys.Rotate) }

// DropOldKeys removes every key but the newest from the JWKS. The sandbox then
// refuses the JWTs that those keys signed.
func (s *Server) DropOldKeys() { s.locked(s.keys.DropOld) }

func (c *call) jwks() (any, error) { return c.keys.JWKS(), nil }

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
	return c.keys.Sign(claims)
}

// gate demands a token for any one of these scopes that is enforced, and spends
// it if it is single-use. The steps of a sign-in need none.
func (c *call) gate(scopes ...string) error {
	scopes = slices.DeleteFunc(scopes, func(scope string) bool { return !c.policy(scope).Enforced })
	if len(scopes) == 0 || c.session != nil && c.session.step != finished {
		return nil
	}
	token := c.req.Header.Get(elevatedHeader)
	if token == "" {
		return refuse(http.StatusForbidden, "", "Elevated access token required")
	}
	var claims elevatedClaims
	if !c.keys.Verify(token, &claims, c.now) || claims.Subject != c.user.ID {
		return refuse(http.StatusForbidden, "", "Elevated access token is invalid or has expired")
	}
	wanted := func(scope string) bool { return slices.Contains(scopes, scope) }
	if !slices.ContainsFunc(strings.Fields(claims.Scope), wanted) {
		return refuse(http.StatusForbidden, "", "Elevated access token lacks the scope "+scopes[0])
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
		if c.user.mayUsePasskeys() {
			out.Credentials = append(out.Credentials, entry{p.ID, "passkey", "passkey"})
		}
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
