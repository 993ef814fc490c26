package stepuptest

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

type session struct {
	id           string
	originalID   string // the id that the sign-in began with
	user         *User
	signedInWith *credential
	step         step
	origin       string
	publicKey    string // of the session key that the sign-in was bound to, if any
	refreshUntil time.Time
}

type sessionClaims struct {
	jwt.RegisteredClaims
	KeyID         string `json:"kid"`
	Audience      string `json:"aud"`
	SessionID     string `json:"sid"`
	OriginalID    string `json:"originalSid"`
	EnvironmentID string `json:"environment_id"`
	CredentialID  string `json:"last_verified_credential_id"`
	Scope         string `json:"scope"`
	PublicKey     string `json:"session_public_key,omitempty"`
	RefreshExp    int64  `json:"refreshExp"`
	Hashes        struct {
		ExternalUser string `json:"externalUser,omitempty"`
	} `json:"verifiedCredentialsHashes"`
}

func (s *state) newSession(u *User, with *credential, at step, origin string, now time.Time) *session {
	id := newID()
	return &session{
		id: id, originalID: id, user: u, signedInWith: with, step: at, origin: origin,
		refreshUntil: now.Add(cmp.Or(s.settings.RefreshLimit, 30*24*time.Hour)),
	}
}

// issue returns a new JWT for a session. Earlier ones stay good until they expire.
func (s *state) issue(ses *session, now time.Time) (token string, expires time.Time) {
	life := cmp.Or(s.settings.SessionLife, 2*time.Hour)
	life += min(0, ses.refreshUntil.Sub(now)) // a proof does not prolong what a refresh cannot
	s.sessions.put(ses.id, ses, now, life)
	claims := sessionClaims{
		RegisteredClaims: jwt.RegisteredClaims{
			Issuer: "app.dynamicauth.com/" + s.environmentID, Subject: ses.user.ID,
			IssuedAt: jwt.NewNumericDate(now), ExpiresAt: jwt.NewNumericDate(now.Add(life)),
		},
		KeyID: s.keys.KeyID(), Audience: ses.origin, EnvironmentID: s.environmentID,
		SessionID: ses.id, OriginalID: ses.originalID, PublicKey: ses.publicKey,
		CredentialID: ses.signedInWith.ID, Scope: scopeAt(ses.step, &s.settings), RefreshExp: ses.refreshUntil.Unix(),
	}
	if external := ses.user.firstOf(formatExternal); external != nil {
		claims.Hashes.ExternalUser = fmt.Sprintf("%.16x", sha256.Sum256([]byte(external.PublicIdentifier)))
	}
	return s.keys.Sign(claims), now.Add(life)
}

var errUnauthorized = refuse(http.StatusUnauthorized, "", "Unauthorized")

func (c *call) authenticate(a access) error {
	if a == anyone {
		return nil
	}
	if a.byApp() {
		return c.authenticateApp(a)
	}
	if a == restoring {
		return c.authenticateRestore()
	}
	var claims sessionClaims
	if !c.keys.Verify(presentedSession(c.req, &c.settings), &claims, c.now) {
		return errUnauthorized
	}
	var ok bool
	if c.session, ok = c.sessions.get(claims.SessionID, c.now); !ok || !c.session.may(a) {
		return errUnauthorized
	}
	c.user = c.session.user
	return nil
}

type verifiedJSON struct {
	User        json.RawMessage `json:"user"`
	JWT         string          `json:"jwt,omitempty"`
	MinifiedJWT string          `json:"minifiedJwt,omitempty"`
	ExpiresAt   int64           `json:"expiresAt"`
	Elevated    string          `json:"elevatedAccessToken,omitempty"`

	nextViewJSON // only from the routes that can update a user
}

// verified is the reply with the user, a new JWT and, for any scopes, a token.
func (c *call) verified(scopes ...string) verifiedJSON {
	token, expires := c.issue(c.session, c.now)
	out := verifiedJSON{User: c.userJSON(), ExpiresAt: expires.Unix()}
	if c.settings.usesCookie() {
		c.cookie = sessionCookie(token, expires.Sub(c.now))
	} else {
		out.JWT, out.MinifiedJWT = token, token
	}
	if len(scopes) > 0 {
		out.Elevated = c.elevate(scopes)
	}
	return out
}

// supersede ends the call's session, and goes on under a new one.
func (c *call) supersede(at step) {
	c.sessions.remove(c.session.id)
	next := *c.session
	next.id, next.step = newID(), at
	c.session = &next
}

func (c *call) refresh() (any, error) {
	if !c.now.Before(c.session.refreshUntil) {
		return nil, errUnauthorized
	}
	c.supersede(finished)
	return c.verified(), nil
}

func (c *call) revoke() (any, error) {
	c.sessions.remove(c.session.id)
	if c.settings.usesCookie() {
		c.cookie = sessionCookie("", 0)
	}
	return nil, nil
}
