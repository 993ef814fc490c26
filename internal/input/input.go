// Package input checks the values that an app configures or pastes, and returns them in
// their usual form.
//
// Its errors match ErrInvalidInput. They never quote a value, since a secret in the
// wrong field is the likeliest mistake.
package input

import (
	"net/http"
	"regexp"
	"strings"
	"unicode"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

var (
	// Dynamic's ids are UUIDs. Anything that is safe as a path segment is let through.
	idPattern         = regexp.MustCompile(`^[\w-]{1,128}$`)
	headerNamePattern = regexp.MustCompile("^[\\w!#$%&'*+.^`|~-]+$")
)

// ID returns an id that is safe in a path. name says what it is, for the error.
func ID(name, id string) (string, error) {
	id = text.Unquote(id)
	switch {
	case id == "":
		return "", errs.Invalid("%s is empty", name)
	case strings.HasPrefix(id, api.APITokenPrefix):
		return "", errs.Invalid("%s is an API token, not an id", name)
	case !idPattern.MatchString(id):
		return "", errs.Invalid("%s is not an id: it may have only letters, digits, - and _", name)
	}
	return id, nil
}

// Origin returns an origin as a browser would send it. It may be empty.
func Origin(origin string) (string, error) {
	if origin == "" {
		return "", nil
	}
	u, ok := api.ParsePlainURL(origin)
	if !ok || u.Path != "" {
		return "", errs.Invalid("Config.Origin must be a scheme and a host, such as https://app.example.com")
	}
	return u.String(), nil
}

// Header returns a copy of extra headers, with canonical keys.
func Header(setting string, given http.Header) (http.Header, error) {
	header := http.Header{}
	for name, values := range given {
		if !headerNamePattern.MatchString(name) || strings.ContainsFunc(strings.Join(values, ""), unicode.IsControl) {
			return nil, errs.Invalid("%s has a name or a value that HTTP does not allow", setting)
		}
		for _, value := range values {
			header.Add(name, value)
		}
	}
	for _, name := range []string{api.HeaderAuthorization, api.HeaderElevated} {
		if header[name] != nil {
			return nil, errs.Invalid("%s must not set %s: the client does, or a single request can", setting, name)
		}
	}
	if len(header) == 0 {
		return nil, nil
	}
	return header.Clone(), nil // a clone's slices are full, so an append to one copies it
}

// Secret returns a pasted token without its quotes and its "Bearer", ready for a header.
func Secret(name, secret string) (string, error) {
	secret = text.Unquote(secret)
	if scheme, rest, ok := strings.Cut(secret, " "); ok && strings.EqualFold(scheme, "Bearer") {
		secret = text.Unquote(rest)
	}
	switch {
	case len(secret) > claims.MaxSize:
		return "", errs.Invalid("%s is over the limit of 16 KiB", name)
	case secret == "" || strings.ContainsFunc(secret, func(r rune) bool { return r <= ' ' || r > '~' }):
		return "", errs.Invalid("%s is empty, or has a character that no token has", name)
	}
	return secret, nil
}

// APIToken is Secret for an environment's API token.
func APIToken(name, token string) (string, error) {
	token, err := Secret(name, token)
	if err == nil && !strings.HasPrefix(token, api.APITokenPrefix) {
		err = errs.Invalid("%s must be an API token, which starts with dyn_", name)
	}
	return token, err
}

var uuidPattern = regexp.MustCompile(`^[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$`)

// Canonical returns an id in the one spelling under which it is stored and cached.
func Canonical(id string) string {
	if id = text.Unquote(id); uuidPattern.MatchString(id) {
		return strings.ToLower(id)
	}
	return id
}
