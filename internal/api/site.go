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
	DefaultBaseURL   = "https://" + dynamicHost + "/api/v0"
	dynamicBackupURL = "https://waas-keyshares-relay.dynamicauth.com/api/v0"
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
// environment's paths there. The one exception is a Call to the area Backup.
type Site struct {
	scheme, host string // the host has no default port
	prefixes     [2]string
	backup       string // the URL of the area Backup, or empty if it is not known
}

// NewSite checks a base URL and a backup URL. Each may be empty for Dynamic's own.
func NewSite(baseURL, backupURL, environmentID string) (Site, error) {
	base, err := parseAPIURL("Config.BaseURL", baseURL, DefaultBaseURL)
	if err != nil {
		return Site{}, err
	}
	site := Site{scheme: base.Scheme, host: base.Host, prefixes: [2]string{
		SDK:    base.Path + "/sdk/" + environmentID + "/",
		Server: base.Path + "/environments/" + environmentID + "/",
	}}
	// The session of a sandbox, or of someone's proxy, must not go to Dynamic by default.
	if backupURL == "" && base.Host != dynamicHost && base.Host != "app.dynamic.xyz" {
		return site, nil
	}
	backup, err := parseAPIURL("Config.BackupURL", backupURL, dynamicBackupURL)
	if err != nil {
		return Site{}, err
	}
	site.backup = backup.String() + "/sdk/" + environmentID + "/"
	return site, nil
}

func parseAPIURL(name, raw, fallback string) (*url.URL, error) {
	u, ok := ParsePlainURL(cmp.Or(raw, fallback))
	if !ok || u.EscapedPath() != u.Path || mayEscape(u.Path) {
		return nil, errs.Invalid("%s must be a plain URL, such as %s", name, fallback)
	}
	if u.Scheme == "http" && !loopback.Is(u.Hostname()) {
		return nil, errs.Invalid("%s must use https, except on loopback", name)
	}
	return u, nil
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
	if a == Backup {
		return s.backup + path
	}
	return s.scheme + "://" + s.host + s.prefixes[a] + path
}

// locate reports whether req is for this site, and if so where within it. It never
// answers Backup, so a raw request to that host gets nothing.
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
