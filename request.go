package stepup

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/wire"
)

const (
	headerAuthorization = "Authorization"
	headerElevated      = "X-Dyn-Elevated-Access-Token"
	headerMFA           = "X-Mfa-Auth-Token"
	headerRequestID     = "X-Dyn-Request-Id"
	headerWalletKey     = "X-Dyn-Wallet-Api-Key"

	bearerPrefix   = "Bearer "
	apiTokenPrefix = "dyn_"
)

// given is what the caller's own headers say about who is asking.
type given struct {
	authorized, elevated bool
	bearer               string // the token in Authorization, if it is a bearer's
}

// givenBy looks at every key, since a header that is set by hand may have any case.
func givenBy(header http.Header) (g given) {
	for name, values := range header {
		switch {
		case len(values) == 0 || values[0] == "":
		case len(name) == len(headerAuthorization) && strings.EqualFold(name, headerAuthorization):
			if g.authorized = true; hasPrefixFold(values[0], bearerPrefix) {
				g.bearer = strings.TrimSpace(values[0][len(bearerPrefix):])
			}
		case len(name) == len(headerElevated) && strings.EqualFold(name, headerElevated):
			g.elevated = true
		}
	}
	return g
}

// leavesStepUpTo reports whether s's elevated tokens belong on the request:
// it has none, and speaks for s's user or for the app itself.
func (g given) leavesStepUpTo(s *session) bool {
	if g.elevated || !g.authorized {
		return !g.elevated
	}
	if g.bearer == s.jwt() || g.isAPIToken() {
		return true
	}
	other, err := claims.Parse(g.bearer)
	return err == nil && s.user != "" && other.Subject == s.user
}

func (g given) isAPIToken() bool { return strings.HasPrefix(g.bearer, apiTokenPrefix) }

// requestsScopes reports whether a body makes its request a step-up proof.
func requestsScopes(body []byte) bool {
	var proof wire.Scoped
	return json.Unmarshal(body, &proof) == nil && len(proof.RequestedScopes) > 0
}

// outgoing returns a copy of the caller's request, with the tokens on it.
func (x *exchange) outgoing() (*http.Request, error) {
	ctx, extra := x.req.Context(), x.c.cfg.Header
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	// One allocation holds the request and the values of its own headers.
	out := &struct {
		http.Request
		values [3]string
	}{Request: *x.req}
	header := make(http.Header, len(x.req.Header)+len(extra)+len(out.values))
	set := func(i int, name, value string) {
		out.values[i] = value
		header[name] = out.values[i : i+1 : i+1]
	}
	if origin := x.c.cfg.Origin; origin != "" {
		set(0, "Origin", origin)
	}
	for name, values := range extra {
		header[name] = values
	}
	for name, values := range x.req.Header {
		header[name] = values[:len(values):len(values)]
	}
	if !x.given.authorized && x.session != nil {
		set(1, headerAuthorization, x.session.bearer)
	}
	if x.grant.JWT != "" {
		set(2, headerElevated, x.grant.JWT)
	}
	out.Header = header
	if err := x.c.signDevice(ctx, x.login, x.path, header); err != nil {
		return nil, err
	}
	var err error
	if out.Body, err = x.body.Next(); err != nil {
		return nil, fmt.Errorf("stepup: rewinding the request body: %w", err)
	}
	return &out.Request, nil
}
