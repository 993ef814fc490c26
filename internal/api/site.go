package api

import (
	"cmp"
	"net/http"
	"net/url"
	"strings"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/loopback"
	"github.com/stepup-go/stepup/internal/text"
)

const (
	dynamicHost = "app.dynamicauth.com"
	// DefaultBaseURL is Dynamic's own API.
	DefaultBaseURL = "https://" + dynamicHost + "/api/v0"
)

// Area is one of the trees of paths that an environment has.
type Area uint8

// The areas.
const (
	SDK    Area = iota // /sdk/{environmentId}, for users' sessions
	Server             // /environments/{environmentId}, for API tokens
	Backup             // /sdk/{environmentId} on the host that keeps backups of key shares
)

// Site is the only place that tokens go: one scheme, host and port, and one
// environment's paths there.
type Site struct {
	scheme, host string // the host has no default port
	prefixes     [2]string
}

// NewSite checks a base URL, which may be empty for Dynamic's own.
func NewSite(baseURL, environmentID string) (Site, error) {
	u, ok := ParsePlainURL(cmp.Or(baseURL, DefaultBaseURL))
	if !ok || u.EscapedPath() != u.Path || mayEscape(u.Path) {
		return Site{}, errs.Invalid("Config.BaseURL must be a plain URL, such as %s", DefaultBaseURL)
	}
	if u.Scheme == "http" && !loopback.Is(u.Hostname()) {
		return Site{}, errs.Invalid("Config.BaseURL must use https, except on loopback")
	}
	return Site{u.Scheme, u.Host, [2]string{
		SDK:    u.Path + "/sdk/" + environmentID + "/",
		Server: u.Path + "/environments/" + environmentID + "/",
	}}, nil
}

// ParsePlainURL parses an http or https URL that has nothing but a host and a path.
func ParsePlainURL(raw string) (*url.URL, bool) {
	u, err := url.Parse(strings.TrimRight(text.Unquote(raw), "/"))
	if err != nil || u.Hostname() == "" || u.User != nil || u.RawQuery != "" || u.ForceQuery || u.Fragment != "" {
		return nil, false
	}
	u.Host = strings.TrimSuffix(strings.ToLower(u.Host), defaultPort(u.Scheme))
	return u, u.Scheme == "https" || u.Scheme == "http"
}

func (s *Site) url(a Area, path string) string {
	return s.scheme + "://" + s.host + s.prefixes[a] + path
}

// locate reports whether req is for this site, and if so where within it.
func (s *Site) locate(req *http.Request) (a Area, path string, ok bool) {
	u := req.URL
	if u == nil || u.Scheme != s.scheme || u.Opaque != "" || !s.isHost(u.Host) || req.Host != "" && !s.isHost(req.Host) {
		return 0, "", false
	}
	for a, prefix := range s.prefixes {
		// The prefix must hold both as it is sent and as a server decodes it.
		if hasPrefixFold(u.Path, prefix) && (u.RawPath == "" || hasPrefixFold(u.RawPath, prefix)) {
			path = u.Path[len(prefix):]
			return Area(a), path, !mayEscape(path)
		}
	}
	return 0, "", false
}

func (s *Site) isHost(host string) bool {
	if host == s.host {
		return true
	}
	host = strings.TrimSuffix(host, defaultPort(s.scheme))
	return len(host) == len(s.host) && hasPrefixFold(host, s.host)
}

// hasPrefixFold ignores the case of ASCII letters. Comparing equal lengths in
// bytes keeps out look-alikes, such as the Kelvin sign, that Unicode folds to them.
func hasPrefixFold(s, prefix string) bool {
	return len(s) >= len(prefix) && (s[:len(prefix)] == prefix || strings.EqualFold(s[:len(prefix)], prefix))
}

// mayEscape reports whether some server or proxy could resolve a decoded path to
// one outside its prefix. A percent sign would be decoded again by some.
func mayEscape(path string) bool {
	return strings.Contains(path, "..") || strings.IndexByte(path, '\\') >= 0 || strings.IndexByte(path, '%') >= 0
}

func defaultPort(scheme string) string {
	if scheme == "http" {
		return ":80"
	}
	return ":443"
}
