package backend

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/input"
	"github.com/stepup-go/stepup/internal/text"
)

// maxTries is how many of one request's JWTs are verified, at most. A browser sends
// several cookies of one name if they were set for different domains or paths.
const maxTries = 4

var errNoSession = fmt.Errorf("backend: the request has no bearer token and no cookie: %w",
	stepup.ErrSessionExpired)

// Verify checks that jwt is a finished session of this environment and app, and
// returns its user. The error matches stepup.ErrSessionExpired if it is not. Any
// other error means that Dynamic's keys could not be fetched.
//
// A session passes if all of these hold:
//   - It is signed with RS256 by one of the environment's published keys.
//   - Its issuer is app.dynamicauth.com, app.dynamic.xyz or the host of BaseURL, followed
//     by the environment's id.
//   - It names this environment, and one of Config.Audiences.
//   - It has not expired on this server's clock, so keep that right.
//   - Its sign-in waits for no MFA, device link or profile field.
//   - It is not an elevated token.
//
// Verify does not ask Dynamic about the session, so a revoked one verifies until
// it expires. Dynamic refuses it on any call, and so does [stepup.Client.Confirm].
//
// The keys are fetched at the first request, and again once they are five minutes
// old. Known keys keep working while Dynamic is down. An unknown key id causes at most
// one fetch in ten seconds, so a session can be refused for that long after Dynamic
// changes its key. A call waits for one fetch at most, of five seconds at most.
func (b *Backend) Verify(ctx context.Context, jwt string) (User, error) {
	jwt = text.Unquote(jwt)
	s, err := b.verifier.verify(ctx, jwt)
	if err != nil {
		return User{}, err
	}
	return newUser(s, jwt), nil
}

// Authenticate passes a request to next only if it has a session that Verify
// accepts, as a bearer token or in Dynamic's cookie. Otherwise it answers 401, or
// 503 if Dynamic's keys could not be fetched. It takes the first that verifies of
// the bearer token and the cookies, and tries four at most.
//
// With the cookie, it answers 403 to a write or a WebSocket handshake from a page
// that is neither on the server's own origin nor in Config.Audiences. GET, HEAD
// and OPTIONS requests pass, so their handlers must change nothing.
func (b *Backend) Authenticate(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c, err := b.callerOf(r)
		if err != nil {
			b.writeFailure(w, r, err)
			return
		}
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), callerKey{}, c)))
	})
}

// ClientFrom returns the client of a request that has passed through
// Authenticate, and nil for any other.
//
// The client sends that request's JWT and never refreshes it. It shares elevated
// tokens with the other requests of the same sign-in, and also uses one that the
// page sent in the header x-dyn-elevated-access-token. SignOut revokes the session
// and drops its tokens. SetSession and SignIn never change the JWT that it sends: to
// sign someone in, make a client with stepup.New.
func ClientFrom(ctx context.Context) *stepup.Client {
	c, ok := ctx.Value(callerKey{}).(*caller)
	if !ok {
		return nil
	}
	return c.client()
}

type callerKey struct{}

// caller is the verified sender of one request.
type caller struct {
	backend *Backend
	session *session
	jwt     string
	client  func() *stepup.Client // made on first use, since most handlers need none
}

// callerOf returns the caller that Authenticate found, or authenticates r now.
func (b *Backend) callerOf(r *http.Request) (*caller, error) {
	if c, ok := r.Context().Value(callerKey{}).(*caller); ok && c.backend == b {
		return c, nil
	}
	s, jwt, err := b.findSession(r)
	if err != nil {
		return nil, err
	}
	elevated := r.Header.Get(api.HeaderElevated)
	client := sync.OnceValue(func() *stepup.Client { return b.newClient(s, jwt, elevated) })
	return &caller{backend: b, session: s, jwt: jwt, client: client}, nil
}

// findSession returns the first of r's JWTs that verifies.
func (b *Backend) findSession(r *http.Request) (_ *session, jwt string, failure error) {
	failure = errNoSession
	for i, sent := range sentJWTs(r) {
		if sent.inCookie && b.origins.isCrossSite(r) {
			return nil, "", errCrossSite
		}
		s, err := b.verifier.verify(r.Context(), sent.jwt)
		if err == nil {
			return s, sent.jwt, nil
		}
		// A JWT that could not be judged may be good, so that outranks any refusal.
		if i == 0 || !errors.Is(err, stepup.ErrSessionExpired) {
			failure = err
		}
	}
	return nil, "", failure
}

type sentJWT struct {
	jwt      string
	inCookie bool
}

// sentJWTs puts the bearer token first, since a page sends that on purpose.
func sentJWTs(r *http.Request) (sent []sentJWT) {
	scheme, token, _ := strings.Cut(r.Header.Get(api.HeaderAuthorization), " ")
	if token = text.Unquote(token); strings.EqualFold(scheme, "Bearer") && token != "" {
		sent = append(sent, sentJWT{jwt: token})
	}
	for _, cookie := range r.CookiesNamed(api.SessionCookie) {
		if cookie.Value != "" && len(sent) < maxTries {
			sent = append(sent, sentJWT{jwt: cookie.Value, inCookie: true})
		}
	}
	return sent
}

// newClient returns the client of one request. elevated is the page's own token, if any.
func (b *Backend) newClient(s *session, jwt, elevated string) *stepup.Client {
	cfg := b.client
	// Given as Config.Session, the JWT counts as unproven until Dynamic accepts it. The
	// client then checks it before it uses a token where Dynamic sees no session.
	cfg.Session = jwt
	cfg.Store = &requestStore{
		shared: tokensOf(b.store, s.signIn, cfg.Now), jwt: jwt, logger: cfg.Logger,
		pageToken: readPageToken(elevated, s.userID),
	}
	// Wallets and passkeys sign the origin of the page, which is the session's audience.
	if origin, err := input.Origin(s.audience); err == nil {
		cfg.Origin = origin
	}
	client, err := stepup.New(cfg)
	if err != nil {
		panic(err) // backend.New has checked the rest of cfg
	}
	return client
}
