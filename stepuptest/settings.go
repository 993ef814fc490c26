package stepuptest

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/stepup-go/stepup"
)

// Settings is what an environment's dashboard would set. Its zero value is the default.
type Settings struct {
	// OTP, if it is set, is every emailed and texted code.
	OTP string
	// Origins is the allow list. If it is empty, any origin will do.
	Origins []string
	// Captcha, if it is set, is the token that sending a code and signing in
	// by wallet or social account demand.
	Captcha string
	// DeviceRegistration makes a sign-in from an unknown device wait for an emailed link.
	DeviceRegistration bool
	// CookieAuth leaves the session out of reply bodies, and sets it as the cookie
	// DYNAMIC_JWT_TOKEN. A request may send it as that cookie or as a bearer token.
	CookieAuth bool
	// CookieOnly is CookieAuth in which a session sent as a bearer token is
	// ignored. It is not known which of the two Dynamic does.
	CookieOnly bool
	// RateLimits applies Dynamic's limits on requests, sent codes and wrong TOTP codes.
	RateLimits bool
	// SessionLife defaults to 2 hours. RefreshLimit, the time from sign-in after
	// which a session cannot be refreshed, defaults to 30 days.
	SessionLife, RefreshLimit time.Duration
}

// Configure replaces the settings.
func (s *Server) Configure(settings Settings) {
	settings.Origins = slices.Clone(settings.Origins)
	s.locked(func() { s.settings = settings })
}

// Policy is how the environment treats one scope. By default every scope is
// enforced but wallet:sign, and only wallet:export and wallet:sign are single-use.
type Policy struct {
	Enforced bool
	// SingleUse cannot be turned off for wallet:export.
	SingleUse bool
	// Life defaults to 5 minutes for a single-use token, and to 10 for others.
	Life time.Duration
}

// SetPolicy sets the policy of a scope, which may be one that Dynamic lacks.
func (s *Server) SetPolicy(scope stepup.Scope, p Policy) {
	s.locked(func() { s.policies[scope] = p })
}

const (
	scopeExport = "wallet:export"
	scopeSign   = "wallet:sign"
	scopeLink   = "credential:link"
	scopeUnlink = "credential:unlink"
)

func (s *Server) policy(scope string) Policy {
	p, set := s.policies[stepup.Scope(scope)]
	if !set {
		p = Policy{Enforced: scope != scopeSign, SingleUse: scope == scopeSign}
	}
	if p.SingleUse = p.SingleUse || scope == scopeExport; p.SingleUse {
		p.Life = cmp.Or(p.Life, 5*time.Minute)
	}
	p.Life = cmp.Or(p.Life, 10*time.Minute)
	return p
}

// knownScopes is Dynamic's TokenScope, by first word.
var knownScopes = map[string]string{ //nolint:gosec // names, not credentials
	"business_account": "governance:update link_wallet member:add member:remove member:role:update proposal:approve proposal:veto " +
		"role:define role:delete signer:add signer:remove transfer_ownership wallet:create wallet:remove",
	"console":    "admin_action:review approval_workflow:update member:invite mfa:reset project:delete settings:update sso:update user:delete",
	"credential": "link update unlink",
	"user":       "update delete",
	"wallet":     "export delete refresh reshare delegate sign restore",
}

func (s *Server) checkScopes(scopes ...string) error {
	for _, scope := range scopes {
		family, rest, _ := strings.Cut(scope, ":")
		if _, set := s.policies[stepup.Scope(scope)]; !set && !slices.Contains(strings.Fields(knownScopes[family]), rest) {
			return invalid("invalid_scopes", "Unknown scope")
		}
		if len(scopes) > 1 && (scope == scopeExport || scope == scopeSign) {
			return invalid("invalid_scopes", scope+" must be requested alone")
		}
	}
	return nil
}

func (c *call) checkCaptcha(token string) error {
	if c.settings.Captcha != "" && token != c.settings.Captcha {
		return refuse(http.StatusBadRequest, "", "A valid captcha token is required")
	}
	return nil
}

var requestLimits = []struct {
	count  int
	window time.Duration
}{{60, 10 * time.Second}, {250, time.Minute}, {500, 5 * time.Minute}}

// throttle counts a request against the limits for one IP address, which
// apply only under /sdk.
func (c *call) throttle(a access) error {
	if !c.settings.RateLimits || a.byApp() {
		return nil
	}
	for _, limit := range requestLimits {
		if n := len(c.recent); n >= limit.count {
			if wait := c.recent[n-limit.count].Add(limit.window).Sub(c.now); wait > 0 {
				return &refusal{status: http.StatusTooManyRequests, message: "Too many requests", wait: wait}
			}
		}
	}
	c.recent = append(c.recent[max(0, len(c.recent)-500):], c.now)
	return nil
}
