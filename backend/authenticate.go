package backend

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/text"
)

const (
	sessionCookie  = "DYNAMIC_JWT_TOKEN"
	elevatedHeader = "X-Dyn-Elevated-Access-Token"
)

var errNoSession = fmt.Errorf("backend: the request has no bearer token and no cookie: %w",
	stepup.ErrSessionExpired)

// Verify checks that jwt is a finished session of this environment and app, and
// returns its user. The error matches stepup.ErrSessionExpired if it is not. Any
// other error means that Dynamic's keys could not be fetched.
//
// Verify does not ask Dynamic about the session, so a revoked one verifies until
// it expires. Dynamic refuses it on any call, and so does [stepup.Client.Confirm].
func (b *Backend) Verify(ctx context.Context, jwt string) (User, error) {
	s, err := b.verifier.verify(ctx, text.Unquote(jwt))
	if err != nil {
		return User{}, err
	}
	return s.user(), nil
}

// Authenticate passes a request to next only if it has a session that Verify
// accepts, as a bearer token or in Dynamic's cookie. Otherwise it answers 401, or
// 503 if Dynamic's keys could not be fetched.
//
// With the cookie, it answers 403 to a write or a WebSocket handshake from a page
// that is neither on the server's own origin nor in Config.Audiences. GET, HEAD
// and OPTIONS requests pass, so their handlers must change nothing.
func (b *Backend) Authenticate(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c, err := b.callerOf(r)
		if err != nil {
			writeFailure(w, r, b.client.Logger, err)
			return
		}
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), callerKey{}, c)))
	})
}

// UserFrom returns the user of a request that has passed through Authenticate.
func UserFrom(ctx context.Context) (User, bool) {
	c, ok := ctx.Value(callerKey{}).(*caller)
	if !ok {
		return User{}, false
	}
	return c.session.user(), true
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
	client  func() *stepup.Client // made on first use, since most handlers need none
}

// callerOf returns the caller that Authenticate found, or authenticates r now.
func (b *Backend) callerOf(r *http.Request) (*caller, error) {
	if c, ok := r.Context().Value(callerKey{}).(*caller); ok && c.backend == b {
		return c, nil
	}
	jwt, inCookie := sessionJWT(r)
	switch {
	case jwt == "":
		return nil, errNoSession
	case inCookie && b.isCrossSite(r):
		return nil, errCrossSite
	}
	s, err := b.verifier.verify(r.Context(), jwt)
	if err != nil {
		return nil, err
	}
	elevated := r.Header.Get(elevatedHeader)
	return &caller{backend: b, session: s, client: sync.OnceValue(func() *stepup.Client {
		cfg := b.client
		cfg.Store = &requestStore{
			shared: tokenRecord(b.store, s.signIn), jwt: jwt, now: cfg.Now, logger: cfg.Logger,
			pageToken: readPageToken(elevated, s.userID),
		}
		// Wallets and passkeys sign the origin of the page, which is the session's audience.
		if origin, ok := cleanOrigin(s.audience); ok {
			cfg.Origin = origin
		}
		client, err := stepup.New(cfg)
		if err != nil {
			panic(err) // New has checked the rest, and a verified JWT is fit for a header
		}
		return client
	})}, nil
}

// sessionJWT prefers the bearer token, which a page sends on purpose.
func sessionJWT(r *http.Request) (jwt string, inCookie bool) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if strings.EqualFold(scheme, "Bearer") {
		return text.Unquote(token), false
	}
	if cookie, err := r.Cookie(sessionCookie); err == nil {
		return cookie.Value, true
	}
	return "", false
}

func (b *Backend) isCrossSite(r *http.Request) bool {
	// A WebSocket begins with a GET, but then carries writes.
	if r.Header.Get("Upgrade") != "" {
		r = &http.Request{Method: http.MethodPost, Host: r.Host, URL: r.URL, Header: r.Header}
	}
	return b.sameSite.Check(r) != nil
}
