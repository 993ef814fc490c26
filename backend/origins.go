package backend

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"unicode"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/input"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/text"
)

// cleanAudiences returns the audiences of cfg, with each origin as a browser writes it.
func cleanAudiences(cfg Config) ([]string, error) {
	given := cfg.Audiences
	if len(given) == 0 {
		given = []string{cfg.Client.Origin}
	}
	audiences := make([]string, len(given))
	for i, audience := range given {
		audience = text.Unquote(audience)
		origin, notOrigin := input.Origin(audience)
		switch {
		case audience == "" || strings.Contains(audience, "*"):
			return nil, errs.Invalid("backend: set Config.Client.Origin or Config.Audiences to " +
				"the exact origin of each of the app's pages, such as https://app.example.com")
		case strings.ContainsFunc(audience, isSeparator):
			return nil, errs.Invalid("backend: an audience is a list, with a comma, a semicolon " +
				"or a space: give each origin as its own item of Config.Audiences")
		case notOrigin != nil && isWebURL(audience):
			return nil, errs.Invalid("backend: each of Config.Audiences must be a scheme and a host " +
				"with no path, such as https://app.example.com")
		}
		// A mobile app's audience need not be a web origin, so that is kept as it is.
		audiences[i] = cmp.Or(origin, audience)
	}
	return audiences, nil
}

func isSeparator(r rune) bool { return r == ',' || r == ';' || unicode.IsSpace(r) }

// originCheck finds the writes that another site has made a browser send. The app's
// own pages are on the server's origin, or on one of the audiences.
type originCheck struct {
	audiences  []string
	protection *http.CrossOriginProtection
}

func newOriginCheck(audiences []string) originCheck {
	protection := http.NewCrossOriginProtection()
	for _, audience := range audiences {
		_ = protection.AddTrustedOrigin(audience) // it fails if that is no origin, which no page has
	}
	return originCheck{audiences, protection}
}

func (o originCheck) isCrossSite(r *http.Request) bool {
	// A WebSocket begins with a GET, but then carries writes.
	if retry.IsRead(r.Method) && r.Header.Get("Upgrade") == "" {
		return false
	}
	write := &http.Request{Method: http.MethodPost, Host: r.Host, URL: r.URL, Header: r.Header}
	if o.protection.Check(write) != nil {
		return true
	}
	// Without Sec-Fetch-Site, net/http compares only the hosts. But anyone on the
	// network can serve a page at the http:// address of an https:// server.
	origin := r.Header.Get("Origin")
	fromPlainHTTP := strings.HasPrefix(origin, "http://") && !slices.Contains(o.audiences, origin)
	return r.Header.Get("Sec-Fetch-Site") == "" && fromPlainHTTP && o.isHTTPS(r)
}

// isHTTPS reports whether the browser sent r over TLS, which a proxy may have ended.
// The proxy's headers need no trust, since they can only cause a refusal.
func (o originCheck) isHTTPS(r *http.Request) bool {
	saysHTTPS := func(header, words string) bool {
		value := strings.ReplaceAll(strings.Join(r.Header.Values(header), ","), `"`, "")
		return strings.Contains(strings.ToLower(value), words)
	}
	return r.TLS != nil || slices.Contains(o.audiences, "https://"+r.Host) ||
		saysHTTPS("X-Forwarded-Proto", "https") || saysHTTPS("Forwarded", "proto=https")
}
