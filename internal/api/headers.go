package api

import (
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
)

// headers is what a client adds to each request.
type headers struct {
	origin     string
	extra      http.Header
	sessionKey *Key // may be nil
	// cookie says whether the session also goes as a cookie. An environment that
	// uses cookies is on the customer's own host, so on such a host it starts out
	// true. After that it follows the last reply that brought a session.
	cookie atomic.Bool
}

// copyOf returns a copy of the caller's request, with the credentials on it.
func (h *headers) copyOf(r *Request) *http.Request {
	out := new(*r.HTTP)
	out.RequestURI = "" // set on a request that a proxy passes on
	out.Header = http.Header{}
	for name, values := range r.HTTP.Header {
		out.Header[name] = slices.Clip(values) // so that an append copies them
	}
	h.addExtra(out.Header, r)
	if h.origin != "" && !has(out.Header, "Origin") {
		out.Header.Set("Origin", h.origin)
	}
	if accepted, ok := out.Header["Accept-Encoding"]; ok && r.Scope != "" {
		out.Header["Accept-Encoding"] = readableEncodings(accepted)
	}
	if !r.Caller.Authorized && r.Bearer != "" {
		out.Header[HeaderAuthorization] = []string{r.Bearer}
		if !r.Caller.Cookie && h.cookie.Load() {
			cookie := SessionCookie + "=" + r.Bearer[len(BearerPrefix):]
			out.Header["Cookie"] = []string{strings.Join(append(out.Header["Cookie"], cookie), "; ")}
		}
	}
	if h.sessionKey != nil && r.Area == SDK && !r.Caller.Authorized && (r.Bearer != "" || r.typed) {
		out.Header["X-Dyn-Session-Public-Key"] = []string{h.sessionKey.public}
	}
	if r.Token != "" {
		out.Header[HeaderElevated] = []string{r.Token}
	}
	return out
}

// addExtra adds those of Config.Header that r does not have.
func (h *headers) addExtra(header http.Header, r *Request) {
	for name, values := range h.extra {
		r.Caller.Cookie = r.Caller.Cookie || isSessionCookie(name, values)
		// For a typed call net/http must choose the encoding, so that it decodes the reply.
		if !has(header, name) && (!r.typed || name != "Accept-Encoding") {
			header[name] = slices.Clip(values)
		}
	}
}

func has(header http.Header, name string) bool {
	_, ok := header[name]
	return ok
}

func isSessionCookie(name string, values []string) bool {
	return name == "Cookie" && strings.Contains(strings.Join(values, ";"), SessionCookie)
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
