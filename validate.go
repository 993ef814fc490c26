package stepup

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"reflect"
	"regexp"
	"strings"
	"unicode"

	"github.com/stepup-go/stepup/internal/text"
)

// The errors here never quote a value, since a secret in the wrong field is the
// likeliest mistake.

var (
	// Dynamic's ids are UUIDs. Anything that is safe as a path segment is let through.
	idPattern         = regexp.MustCompile(`^[\w-]{1,128}$`)
	headerNamePattern = regexp.MustCompile("^[\\w!#$%&'*+.^`|~-]+$")
)

func cleanID(name, id string) (string, error) {
	id = text.Trim(id)
	switch {
	case id == "":
		return "", fmt.Errorf("%s is empty", name)
	case strings.HasPrefix(id, apiTokenPrefix):
		return "", fmt.Errorf("%s is an API token, not an id", name)
	case !idPattern.MatchString(id):
		return "", fmt.Errorf("%s is not an id: it may have only letters, digits, - and _", name)
	}
	return id, nil
}

func cleanEnvironmentID(id string) (string, error) {
	id, err := cleanID("Config.EnvironmentID", id)
	return strings.ToLower(id), err
}

// parsePlainURL parses an http or https URL that has nothing but a host and a path.
func parsePlainURL(raw string) (*url.URL, bool) {
	u, err := url.Parse(strings.TrimRight(text.Trim(raw), "/"))
	if err != nil || u.Hostname() == "" || u.User != nil || u.RawQuery != "" || u.ForceQuery || u.Fragment != "" {
		return nil, false
	}
	u.Host = strings.TrimSuffix(strings.ToLower(u.Host), defaultPort(u.Scheme))
	return u, u.Scheme == "https" || u.Scheme == "http"
}

func cleanOrigin(origin string) (string, error) {
	if origin == "" {
		return "", nil
	}
	u, ok := parsePlainURL(origin)
	if !ok || u.Path != "" {
		return "", errors.New("Config.Origin must be a scheme and a host, such as https://app.example.com")
	}
	return u.String(), nil
}

// cleanHeader returns the headers to add to every request, with canonical keys.
func cleanHeader(given http.Header) (http.Header, error) {
	header := http.Header{}
	for name, values := range given {
		if !headerNamePattern.MatchString(name) || strings.ContainsFunc(strings.Join(values, ""), unicode.IsControl) {
			return nil, errors.New("Config.Header has a name or a value that HTTP does not allow")
		}
		for _, value := range values {
			header.Add(name, value)
		}
	}
	for _, name := range []string{headerAuthorization, headerElevated} {
		if header[name] != nil {
			return nil, fmt.Errorf("Config.Header must not set %s: the client does, or a single request can", name)
		}
	}
	if len(header) == 0 {
		return nil, nil
	}
	return header.Clone(), nil // a clone's slices are full, so an append to one copies it
}

// holdsNil reports whether an interface holds the nil that a constructor returned with its error.
func holdsNil(v any) bool {
	value := reflect.ValueOf(v)
	return value.Kind() == reflect.Pointer && value.IsNil()
}

// cleanSecret trims a pasted secret that is to be sent as a header.
func cleanSecret(name, secret string) (string, error) {
	secret = text.Trim(secret)
	if scheme, rest, ok := strings.Cut(secret, " "); ok && strings.EqualFold(scheme, "Bearer") {
		secret = text.Trim(rest)
	}
	if secret == "" || strings.ContainsFunc(secret, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", fmt.Errorf("%s is empty, or has a character that no token has", name)
	}
	return secret, nil
}
