package control

import (
	"crypto/subtle"
	"mime"
	"net/http"

	"github.com/stepup-go/stepup/internal/loopback"
)

// guard keeps other sites out. Any page that a developer has open can send
// requests to loopback, and these routes hand out sessions.
type guard struct {
	token string
	next  http.Handler
}

func (g guard) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	if err := g.check(req); err != nil {
		writeError(w, err)
		return
	}
	g.next.ServeHTTP(w, req)
}

func (g guard) check(req *http.Request) error {
	switch {
	case fromAnotherSite(req):
		return refusal{http.StatusForbidden, "only a page on a loopback origin may use the control routes"}
	case g.token == "" && !loopback.IsOrigin("http://"+req.Host):
		// A site that points its own name at loopback sends no Origin with a GET,
		// but its name is still in Host. With a token, containers use any name.
		return refusal{http.StatusForbidden, "address the control routes as localhost or by a loopback address"}
	case g.token != "" && !g.hasToken(req):
		return refusal{http.StatusUnauthorized, "send the control token as Authorization: Bearer TOKEN"}
	case !isJSONOrUntyped(req):
		return refusal{http.StatusUnsupportedMediaType, "send Content-Type: application/json"}
	}
	return nil
}

func fromAnotherSite(req *http.Request) bool {
	if origin := req.Header.Get("Origin"); origin != "" {
		return !loopback.IsOrigin(origin)
	}
	return req.Header.Get("Sec-Fetch-Site") == "cross-site" // an image, a script or a link
}

func (g guard) hasToken(req *http.Request) bool {
	sent := req.Header.Get("Authorization")
	return subtle.ConstantTimeCompare([]byte(sent), []byte("Bearer "+g.token)) == 1
}

// isJSONOrUntyped is false for whatever an HTML form can send.
func isJSONOrUntyped(req *http.Request) bool {
	header := req.Header.Get("Content-Type")
	mediaType, _, _ := mime.ParseMediaType(header)
	return header == "" || mediaType == "application/json"
}
