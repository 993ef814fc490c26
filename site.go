package stepup

import (
	"cmp"
	"errors"
	"net/http"
	"strings"

	"github.com/stepup-go/stepup/internal/loopback"
)

const defaultBaseURL = "https://app.dynamicauth.com/api/v0"

// area is one of the two trees that an environment has on the server.
type area uint8

const (
	sdkArea    area = iota // /sdk/{environmentId}
	serverArea             // /environments/{environmentId}, for API tokens
)

// site is the only place that tokens go: one scheme, host and port, and one
// environment's paths there.
type site struct {
	scheme, host string // the host has no default port
	prefixes     [2]string
}

func newSite(baseURL, environmentID string) (site, error) {
	u, ok := parsePlainURL(cmp.Or(baseURL, defaultBaseURL))
	if !ok || u.EscapedPath() != u.Path || climbs(u.Path) {
		return site{}, errors.New("Config.BaseURL must be a plain URL, such as " + defaultBaseURL)
	}
	if u.Scheme == "http" && !loopback.Is(u.Hostname()) {
		return site{}, errors.New("Config.BaseURL must use https, except on loopback")
	}
	return site{u.Scheme, u.Host, [2]string{
		sdkArea:    u.Path + "/sdk/" + environmentID + "/",
		serverArea: u.Path + "/environments/" + environmentID + "/",
	}}, nil
}

func (s *site) url(a area, path string) string {
	return s.scheme + "://" + s.host + s.prefixes[a] + path
}

// locate reports whether req is for this site, and if so where within it.
func (s *site) locate(req *http.Request) (a area, path string, ok bool) {
	u := req.URL
	if u == nil || u.Scheme != s.scheme || u.Opaque != "" || !s.isHost(u.Host) || req.Host != "" && !s.isHost(req.Host) {
		return 0, "", false
	}
	for a, prefix := range s.prefixes {
		// The prefix must hold both as it is sent and as a server decodes it.
		if hasPrefixFold(u.Path, prefix) && (u.RawPath == "" || hasPrefixFold(u.RawPath, prefix)) {
			path = u.Path[len(prefix):]
			return area(a), path, !climbs(path)
		}
	}
	return 0, "", false
}

func (s *site) isHost(host string) bool {
	host = strings.TrimSuffix(host, defaultPort(s.scheme))
	return len(host) == len(s.host) && hasPrefixFold(host, s.host)
}

// hasPrefixFold ignores the case of ASCII letters. Comparing equal lengths in
// bytes keeps out look-alikes, such as the Kelvin sign, that Unicode folds to them.
func hasPrefixFold(s, prefix string) bool {
	return len(s) >= len(prefix) && (s[:len(prefix)] == prefix || strings.EqualFold(s[:len(prefix)], prefix))
}

// climbs reports whether some server or proxy could resolve a decoded path to
// one outside its prefix. A percent sign would be decoded again by some.
func climbs(path string) bool {
	return strings.Contains(path, "..") || strings.IndexByte(path, '\\') >= 0 || strings.IndexByte(path, '%') >= 0
}

func defaultPort(scheme string) string {
	if scheme == "http" {
		return ":80"
	}
	return ":443"
}
