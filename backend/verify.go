package backend

import (
	"cmp"
	"context"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/claims"
)

// maxSeen bounds how many JWTs are remembered, to save checking their signatures again.
const maxSeen = 100_000

var errUnfit = refuseJWT("it is over the limit of 16 KiB, or has a line end")

// session is what is remembered of a verified JWT. It is never changed, and it
// does not hold the JWT.
type session struct {
	userID, id, scope string
	// signIn names one sign-in of one user in one environment, across refreshes.
	signIn   string
	audience string
	expires  time.Time
	key      claims.Key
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
	if base, ok := api.ParsePlainURL(cfg.BaseURL); ok {
		issuers = append(issuers, base.Host)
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
		parser: newParser(jwt.WithExpirationRequired(), jwt.WithTimeFunc(cfg.Now)),
		keys:   &keySet{download: download, now: cfg.Now, logger: cfg.Logger},
		seen:   seen,
	}
}

func newParser(options ...jwt.ParserOption) *jwt.Parser {
	strict := []jwt.ParserOption{jwt.WithValidMethods([]string{claims.Algorithm}), jwt.WithStrictDecoding()}
	return jwt.NewParser(append(strict, options...)...)
}

// verify returns the session of a JWT, and remembers it for the next request.
func (v *verifier) verify(ctx context.Context, token string) (*session, error) {
	if !fitsHeader(token) {
		return nil, errUnfit
	}
	digest := sha256.Sum256([]byte(token))
	if s, ok := v.seen.Get(digest); ok && v.now().Before(s.expires) {
		key, err := v.keys.key(ctx, s.key.ID)
		if err == nil && (key == s.key.Public || key.Equal(s.key.Public)) {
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
	c, key, err := v.parseSigned(ctx, v.parser, token)
	if err != nil {
		return nil, err
	}
	audience := slices.IndexFunc(v.audiences, func(a string) bool {
		return slices.Contains(c.Audience, a)
	})
	switch {
	case c.HasSingleUseClaim():
		return nil, refuseJWT("it is an elevated access token")
	case c.EnvironmentID != v.environmentID:
		return nil, refuseJWT("it is not a session of this environment")
	case !slices.Contains(v.issuers, c.Issuer):
		return nil, refuseJWT("its issuer is neither Dynamic nor the host of Config.Client.BaseURL")
	case audience < 0:
		return nil, refuseJWT("its audience is not in Config.Audiences, or Config.Client.Origin")
	case c.Subject == "" || c.SessionID == "":
		return nil, refuseJWT("it names no user, or no session")
	case !c.IsFinished():
		return nil, refuseJWT("the sign-in is unfinished")
	}
	return &session{
		userID: c.Subject, id: c.SessionID, scope: *c.Scope,
		signIn:   digestOf(c.EnvironmentID, c.Subject, c.SignInID()),
		audience: v.audiences[audience], expires: c.ExpiresAt.Time, key: key,
	}, nil
}

// verifySignature returns the claims of any JWT that the environment signed, whatever
// they say.
func (v *verifier) verifySignature(ctx context.Context, token string) (*claims.Claims, error) {
	if !fitsHeader(token) {
		return nil, errUnfit
	}
	c, _, err := v.parseSigned(ctx, newParser(jwt.WithoutClaimsValidation()), token)
	return c, err
}

// parseSigned returns the claims of a JWT that parser accepts, and the key that signed it.
func (v *verifier) parseSigned(ctx context.Context, parser *jwt.Parser,
	token string) (*claims.Claims, claims.Key, error) {
	var (
		c      claims.Claims
		key    claims.Key
		keyErr error
	)
	_, err := parser.ParseWithClaims(token, &c, func(t *jwt.Token) (any, error) {
		key.ID, _ = t.Header["kid"].(string)
		key.Public, keyErr = v.keys.key(ctx, key.ID)
		return key.Public, keyErr
	})
	if err != nil {
		return nil, key, explain(cmp.Or(keyErr, err))
	}
	return &c, key, nil
}

// fitsHeader looks for line ends because they are all that a base64 decoder skips.
func fitsHeader(token string) bool {
	hasLineEnd := strings.Contains(token, "\n") || strings.Contains(token, "\r")
	return len(token) <= claims.MaxSize && !hasLineEnd
}

// explain turns a failure to verify into an error that quotes nothing from the JWT.
func explain(err error) error {
	switch {
	case isAnyOf(err, errNoKeys, context.Canceled, context.DeadlineExceeded):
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
