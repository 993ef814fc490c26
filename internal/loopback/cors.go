package loopback

import (
	"net/http"
	"net/url"
)

// IsOrigin reports whether origin is that of a page on this machine.
func IsOrigin(origin string) bool {
	u, err := url.Parse(origin)
	if err != nil || origin != "http://"+u.Host && origin != "https://"+u.Host {
		return false
	}
	return Is(u.Hostname())
}

// AllowCORS lets the pages whose origin is allowed send any request to next, with
// cookies, and read the reply. It answers every preflight itself. Other origins
// get no CORS headers, but their simple requests do reach next.
func AllowCORS(allowed func(origin string) bool, next http.Handler) http.Handler {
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
