package api

import (
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/stepup-go/stepup/internal/retry"
)

// outgoing is one attempt's copy of a request. It is a single allocation.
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
	set(0, "Origin", h.origin)
	for name, values := range h.extra {
		if !r.typed || name != "Accept-Encoding" { // net/http then decodes the reply
			header[name] = values
		}
	}
	for name, values := range r.HTTP.Header {
		header[name] = values[:len(values):len(values)]
	}
	if !r.Caller.Authorized && r.Bearer != "" {
		set(1, HeaderAuthorization, r.Bearer)
		if r.Caller.Cookie = hasSessionCookie(header); !r.Caller.Cookie && h.cookie.Load() {
			cookies := append(header["Cookie"], sessionCookie+"="+r.Bearer[len(BearerPrefix):])
			header["Cookie"] = []string{strings.Join(cookies, "; ")}
		}
	}
	set(2, HeaderElevated, r.Token)
	if accepted := header["Accept-Encoding"]; accepted != nil && r.Scope != "" {
		header["Accept-Encoding"] = readableEncodings(accepted)
	}
	out.Header = header
	return out
}

// hasSessionCookie looks at every key, since a header that is set by hand may have any case.
func hasSessionCookie(header http.Header) bool {
	for name, values := range header {
		if len(name) == len("Cookie") && strings.EqualFold(name, "Cookie") && strings.Contains(strings.Join(values, ";"), sessionCookie) {
			return true
		}
	}
	return false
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
