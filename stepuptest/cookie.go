package stepuptest

import (
	"net/http"
	"strings"
	"time"
)

const cookieName = "DYNAMIC_JWT_TOKEN"

func (s *Settings) usesCookie() bool { return s.CookieAuth || s.CookieOnly }

// sessionCookie carries a session for life. With no life left, it deletes the cookie.
func sessionCookie(token string, life time.Duration) *http.Cookie {
	cookie := &http.Cookie{ //nolint:gosec // the sandbox serves plain HTTP
		Name: cookieName, Value: token, Path: "/", MaxAge: int(life.Seconds()),
		HttpOnly: true, SameSite: http.SameSiteLaxMode,
	}
	if cookie.MaxAge <= 0 {
		cookie.MaxAge = -1
	}
	return cookie
}

func bearerToken(req *http.Request) string {
	if token, ok := strings.CutPrefix(req.Header.Get("Authorization"), "Bearer "); ok {
		return token
	}
	return ""
}

// presentedSession returns a request's JWT, from where the environment looks for one.
func presentedSession(req *http.Request, settings *Settings) string {
	if bearer := bearerToken(req); bearer != "" && !settings.CookieOnly {
		return bearer
	}
	if cookie, err := req.Cookie(cookieName); err == nil && settings.usesCookie() {
		return cookie.Value
	}
	return ""
}
