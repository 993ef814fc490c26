// Package cors lets pages call the sandbox from a browser.
package cors

import (
	"net/http"
	"net/url"

	"github.com/stepup-go/stepup/internal/loopback"
)

// IsLoopback reports whether origin is that of a page on this machine.
func IsLoopback(origin string) bool {
	u, err := url.Parse(origin)
	if err != nil || origin != "http://"+u.Host && origin != "https://"+u.Host {
		return false
	}
	return loopback.Is(u.Hostname())
}

// Allow lets the pages whose origin is allowed send any request to next, with
// cookies, and read the reply. It answers every preflight itself. Other origins
// get no CORS headers, but their simple requests do reach next.
func Allow(allowed func(origin string) bool, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		origin, header := req.Header.Get("Origin"), w.Header()
		ok := origin != "" && allowed(origin)
		header.Add("Vary", "Origin")
		if ok {
			header.Set("Access-Control-Allow-Origin", origin)
			header.Set("Access-Control-Allow-Credentials", "true")
			header.Set("Access-Control-Expose-Headers", "Date, Retry-After, X-Request-Id")
		}
		switch method := req.Header.Get("Access-Control-Request-Method"); {
		case req.Method != http.MethodOptions || method == "":
			next.ServeHTTP(w, req)
		case !ok:
			w.WriteHeader(http.StatusForbidden)
		default:
			header.Set("Access-Control-Allow-Methods", method)
			header.Set("Access-Control-Allow-Headers", req.Header.Get("Access-Control-Request-Headers"))
			w.WriteHeader(http.StatusNoContent)
		}
	})
}
