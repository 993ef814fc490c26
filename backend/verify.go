package backend

import (
	"cmp"
	"context"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/stepup-go/stepup"
)

const (
	maxJWT = 16 << 10
	// maxSeen bounds how many JWTs are remembered, to save checking their signatures again.
	maxSeen = 100_000

	scopeFinished = "user:basic"
)

// pendingScopes are the steps that a sign-in may still lack: MFA, an emailed
// link, and profile fields.
var pendingScopes = []string{"requiresAdditionalAuth", "device:register", "userDataForm"}

// User is the user of a verified session.
type User struct {
	// ID is Dynamic's id for the user.
	ID string
	// SessionID names the session. It changes when the page refreshes its JWT.
	SessionID string
	// Scopes has user:basic, and any words that the environment's access lists add.
	Scopes []string
}

// session is what is remembered of a verified JWT. It is never changed, and it
// does not hold the JWT.
type session struct {
	userID, id, scope string
	// signIn names one sign-in of one user in one environment, across refreshes.
	signIn   string
	audience string
	expires  time.Time
	keyID    string
	key      *rsa.PublicKey
}

func (s *session) user() User {
	return User{ID: s.userID, SessionID: s.id, Scopes: strings.Fields(s.scope)}
}

// tokenClaims covers sessions and elevated tokens.
type tokenClaims struct {
	jwt.RegisteredClaims
	EnvironmentID     string `json:"environment_id"`
	SessionID         string `json:"sid"`
	OriginalSessionID string `json:"originalSid"`
	Scope             string `json:"scope"`
	// Only an elevated token has one of these.
	SingleUse      *bool `json:"singleUse"`
	SingleUseSnake *bool `json:"single_use"`
}

// verifier decides whether a JWT is a finished session of one app.
type verifier struct {
	environmentID      string
	issuers, audiences []string
	now                func() time.Time

	parser *jwt.Parser
	keys   *keySet
	seen   *lru.Cache[[sha256.Size]byte, *session] // by the digest of the whole JWT
}

func newVerifier(cfg stepup.Config, audiences []string) *verifier {
	// An environment on the customer's own host may be issued from there.
	issuers := []string{"app.dynamicauth.com", "app.dynamic.xyz"}
	if base, err := url.Parse(cfg.BaseURL); err == nil {
		issuers = append(issuers, cleanHost(base))
	}
	for i := range issuers {
		issuers[i] += "/" + cfg.EnvironmentID
	}
	download := func(ctx context.Context) (map[string]*rsa.PublicKey, error) {
		return downloadKeys(ctx, &cfg)
	}
	seen, _ := lru.New[[sha256.Size]byte, *session](maxSeen) // it fails only for a size below one
	return &verifier{
		environmentID: cfg.EnvironmentID, issuers: issuers, audiences: audiences, now: cfg.Now,
		parser: jwt.NewParser(jwt.WithValidMethods([]string{"RS256"}), jwt.WithStrictDecoding(),
			jwt.WithExpirationRequired(), jwt.WithTimeFunc(cfg.Now)),
		keys: &keySet{download: download, now: cfg.Now, logger: cfg.Logger},
		seen: seen,
	}
}

func (v *verifier) verify(ctx context.Context, token string) (*session, error) {
	if !fitsHeader(token) {
		return nil, refuseJWT("it is over the limit of 16 KiB, or has a line end")
	}
	digest := sha256.Sum256([]byte(token))
	if s, ok := v.seen.Get(digest); ok && v.now().Before(s.expires) {
		key, err := v.keys.key(ctx, s.keyID)
		if err == nil && (key == s.key || key.Equal(s.key)) {
			return s, nil
		}
		v.seen.Remove(digest)
		if err != nil {
			return nil, explain(err)
		}
	}
	s, err := v.parse(ctx, token)
	if err == nil {
		v.seen.Add(digest, s)
	}
	return s, err
}

func (v *verifier) parse(ctx context.Context, token string) (*session, error) {
	var (
		claims tokenClaims
		s      session
		keyErr error
	)
	_, err := v.parser.ParseWithClaims(token, &claims, func(t *jwt.Token) (any, error) {
		s.keyID, _ = t.Header["kid"].(string)
		s.key, keyErr = v.keys.key(ctx, s.keyID)
		return s.key, keyErr
	})
	if err != nil {
		return nil, explain(cmp.Or(keyErr, err))
	}
	scopes := strings.Fields(claims.Scope)
	audience := slices.IndexFunc(v.audiences, func(a string) bool {
		return slices.Contains(claims.Audience, a)
	})
	switch {
	case claims.SingleUse != nil || claims.SingleUseSnake != nil:
		return nil, refuseJWT("it is an elevated access token")
	case claims.EnvironmentID != v.environmentID:
		return nil, refuseJWT("it is not a session of this environment")
	case !slices.Contains(v.issuers, claims.Issuer):
		return nil, refuseJWT("its issuer is neither Dynamic nor the host of Config.Client.BaseURL")
	case audience < 0:
		return nil, refuseJWT("its audience is not in Config.Audiences, or Config.Client.Origin")
	case claims.Subject == "" || claims.SessionID == "":
		return nil, refuseJWT("it names no user, or no session")
	case !isFinished(scopes):
		return nil, refuseJWT("the sign-in is unfinished")
	}
	s.userID, s.id, s.scope = claims.Subject, claims.SessionID, claims.Scope
	s.signIn, s.audience, s.expires = signInOf(&claims), v.audiences[audience], claims.ExpiresAt.Time
	return &s, nil
}

// fitsHeader looks for line ends because they are all that a base64 decoder skips.
func fitsHeader(token string) bool {
	return len(token) <= maxJWT && !strings.Contains(token, "\n") && !strings.Contains(token, "\r")
}

func isFinished(scopes []string) bool {
	pending := func(scope string) bool { return slices.Contains(pendingScopes, scope) }
	return slices.Contains(scopes, scopeFinished) && !slices.ContainsFunc(scopes, pending)
}

func signInOf(c *tokenClaims) string {
	digest := sha256.Sum256(fmt.Appendf(nil, "%q%q%q",
		c.EnvironmentID, c.Subject, cmp.Or(c.OriginalSessionID, c.SessionID)))
	return base64.RawURLEncoding.EncodeToString(digest[:])
}

// explain turns a failure to verify into an error that quotes nothing from the JWT.
func explain(err error) error {
	switch {
	case errors.Is(err, errNoKeys), errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return err
	case errors.Is(err, errUnknownKey):
		return refuseJWT(errUnknownKey.Error())
	case errors.Is(err, jwt.ErrTokenExpired):
		return refuseJWT("it has expired")
	case errors.Is(err, jwt.ErrTokenInvalidClaims):
		return refuseJWT("it has no expiry, or is not valid yet")
	case errors.Is(err, jwt.ErrTokenMalformed):
		return refuseJWT("it is malformed")
	}
	return refuseJWT("it has no valid RS256 signature")
}

func refuseJWT(reason string) error {
	return fmt.Errorf("backend: the JWT was refused because %s: %w", reason, stepup.ErrSessionExpired)
}
