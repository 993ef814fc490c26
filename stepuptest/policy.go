package stepuptest

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/stepup-go/stepup"
)

// Policy is how the environment treats one scope. By default every scope is
// enforced but wallet:sign and wallet:restore, and only wallet:export and wallet:sign are single-use.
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
	scopeExport  = "wallet:export"
	scopeSign    = "wallet:sign"
	scopeRestore = "wallet:restore"
	scopeLink    = "credential:link"
	scopeUnlink  = "credential:unlink"
)

func (s *state) policy(scope string) Policy {
	p, set := s.policies[stepup.Scope(scope)]
	if !set {
		p = Policy{Enforced: scope != scopeSign && scope != scopeRestore, SingleUse: scope == scopeSign}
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

func (s *state) checkScopes(scopes ...string) error {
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
