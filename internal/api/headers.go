package api

import (
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/stepup-go/stepup/internal/retry"
)

// outgoing is one attempt's copy of a request.
type outgoing struct {
	http.Request
	values [3]string // of the Origin, Authorization and elevated-token headers
	once   retry.Once
}

// headers is what a client adds to each request.
type headers struct {
	origin string
	extra  http.Header
	// cookie says whether the session also goes as a cookie. An environment that
	// uses cookies is on the customer's own host, so on such a host it starts out
	// true. After that it follows the last reply that brought a session.
	cookie atomic.Bool
}

// copyOf returns a copy of the caller's request, with the credentials on it.
func (h *headers) copyOf(r *Request) *outgoing {
	out := &outgoing{Request: *r.HTTP}
	out.RequestURI = "" // set on a request that a proxy passes on
	header := make(http.Header, len(r.HTTP.Header)+len(h.extra)+len(out.values))
	set := func(i int, name, value string) {
		if value != "" {
			out.values[i] = value
			header[name] = out.values[i : i+1 : i+1]
		}
	}
	add := func(name string, values []string) {
		if r.Scope != "" && name == "Accept-Encoding" {
			values = readableEncodings(values)
		}
		r.Caller.Cookie = r.Caller.Cookie || isSessionCookie(name, values)
		header[name] = slices.Clip(values)
	}
	set(0, "Origin", h.origin)
	for name, values := range h.extra {
		if !r.typed || name != "Accept-Encoding" { // net/http then decodes the reply
			add(name, values)
		}
	}
	for name, values := range r.HTTP.Header {
		add(name, values)
	}
	if !r.Caller.Authorized && r.Bearer != "" {
		set(1, HeaderAuthorization, r.Bearer)
		if !r.Caller.Cookie && h.cookie.Load() {
			cookie := sessionCookie + "=" + r.Bearer[len(BearerPrefix):]
			header["Cookie"] = []string{strings.Join(append(header["Cookie"], cookie), "; ")}
		}
	}
	set(2, HeaderElevated, r.Token)
	out.Header = header
	return out
}

func isSessionCookie(name string, values []string) bool {
	return len(name) == len("Cookie") && strings.EqualFold(name, "Cookie") && strings.Contains(strings.Join(values, ";"), sessionCookie)
}

// readableEncodings narrows an Accept-Encoding header to what peekFailure can
// decode, so that a 403 which asks for step-up is recognised.
func readableEncodings(accepted []string) []string {
	var kept []string
	for item := range strings.SplitSeq(strings.Join(accepted, ","), ",") {
		name, _, _ := strings.Cut(item, ";")
		switch strings.ToLower(strings.TrimSpace(name)) {
		case "gzip", "x-gzip", "deflate", "identity":
			kept = append(kept, strings.TrimSpace(item))
		}
	}
	if kept == nil {
		return []string{"identity"}
	}
	return []string{strings.Join(kept, ", ")}
}
