package stepup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// Scope is what an elevated token allows. Any of Dynamic's scopes works, not
// only those named here.
type Scope string

// The scopes of the calls that this package makes.
const (
	ScopeWalletExport     Scope = "wallet:export"
	ScopeWalletSign       Scope = "wallet:sign"
	ScopeCredentialLink   Scope = "credential:link"
	ScopeCredentialUnlink Scope = "credential:unlink"
)

// exclusive reports whether s must be requested alone. Dynamic's tokens for
// these same scopes are single-use by default.
func (s Scope) exclusive() bool { return s == ScopeWalletExport || s == ScopeWalletSign }

// cleanScopes returns scopes sorted and without repeats, if one proof can grant them.
func cleanScopes(scopes []Scope) ([]Scope, error) {
	scopes = slices.Compact(slices.Sorted(slices.Values(scopes)))
	for _, s := range scopes {
		if s == "" || strings.ContainsFunc(string(s), func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }) {
			return nil, errors.New("stepup: a scope must be one word, such as credential:link")
		}
		if s.exclusive() && len(scopes) > 1 {
			return nil, fmt.Errorf("stepup: %s: %w", s, ErrExclusiveScope)
		}
	}
	return scopes, nil
}

type scopeKey struct{}

// WithScope returns a context that names the scope for a raw request whose
// route the client does not know. A route that it knows keeps its own scope.
func WithScope(ctx context.Context, scope Scope) context.Context {
	return context.WithValue(ctx, scopeKey{}, scope)
}

// route is a gated route. In its path, * stands for one segment.
type route struct {
	area         area
	method, path string
	scope        Scope
	action       string
	// alsoProves marks a route that is a proof when its body has
	// requestedScopes, and is gated only when it has none and so links.
	alsoProves bool
}

const business = "business_account:"

var gatedRoutes = [...]route{
	{sdkArea, "POST", "waas/*/signMessage", ScopeWalletSign, "sign with wallet", false},
	{serverArea, "POST", "waas/*/delegatedAccess/signMessage", ScopeWalletSign, "sign with delegated wallet", false},
	{sdkArea, "POST", "waas/*/privateKey/export", ScopeWalletExport, "export the private key of wallet", false},

	{sdkArea, "POST", "verify/link", ScopeCredentialLink, "link a wallet", false},
	{sdkArea, "POST", "wallets/verify", ScopeCredentialLink, "link a wallet", true},
	{sdkArea, "POST", "emailVerifications/verify", ScopeCredentialLink, "link an email address", true},
	{sdkArea, "POST", "smsVerifications/verify", ScopeCredentialLink, "link a phone number", true},
	{sdkArea, "POST", "providers/*/verify", ScopeCredentialLink, "link an account at", true},
	{sdkArea, "GET", "users/mfa/register/totp", ScopeCredentialLink, "add an authenticator app", false},
	{sdkArea, "POST", "users/mfa/register/totp", ScopeCredentialLink, "add an authenticator app", false},
	{sdkArea, "POST", "users/mfa/totp", ScopeCredentialLink, "add an authenticator app", false},
	{sdkArea, "POST", "users/passkeys/register", ScopeCredentialLink, "add a passkey", false},
	{sdkArea, "POST", "users/mfa/register/passkey", ScopeCredentialLink, "add a passkey", false},
	{sdkArea, "POST", "users/mfa/passkey", ScopeCredentialLink, "add a passkey", false},

	{sdkArea, "POST", "verify/unlink", ScopeCredentialUnlink, "unlink a credential", false},
	{sdkArea, "DELETE", "users/passkeys", ScopeCredentialUnlink, "delete a passkey", false},
	{sdkArea, "DELETE", "users/mfa/*", ScopeCredentialUnlink, "delete MFA device", false},

	{sdkArea, "POST", "businessAccounts/linkWallet", business + "link_wallet", "link a wallet to a business account", false},
	{sdkArea, "POST", "businessAccounts/*/members", business + "member:add", "add a member to business account", false},
	{sdkArea, "DELETE", "businessAccounts/*/members/*", business + "member:remove", "remove business account member", false},
	{sdkArea, "PATCH", "businessAccounts/*/members/*", business + "member:role:update", "change the role of business account member", false},
	{sdkArea, "POST", "businessAccounts/*/transferOwnership", business + "transfer_ownership", "transfer business account", false},
	{sdkArea, "DELETE", "businessAccounts/*/wallets/*", business + "wallet:remove", "remove business wallet", false},
	{sdkArea, "POST", "businessAccounts/*/wallets/*/signers", business + "signer:add", "add a signer to business wallet", false},
	{sdkArea, "DELETE", "businessAccounts/*/wallets/*/signers/*", business + "signer:remove", "remove business wallet signer", false},
}

// findRoute returns the gated route for a request, if there is one, and the
// part of the path that says what it acts on.
func findRoute(a area, method, path string) (r *route, target string) {
	for i := range gatedRoutes {
		if r := &gatedRoutes[i]; r.area == a && r.method == method {
			if target, ok := matchPath(r.path, path); ok {
				return r, target
			}
		}
	}
	return nil, ""
}

// matchPath matches as servers commonly do, ignoring case and a final slash.
// The target runs from the first wildcard to the last.
func matchPath(pattern, path string) (target string, ok bool) {
	path = strings.TrimSuffix(path, "/")
	at, from, to := 0, -1, 0
	for {
		literal, rest, wild := strings.Cut(pattern, "*")
		if !hasPrefixFold(path[at:], literal) {
			return "", false
		}
		if at += len(literal); !wild {
			return path[max(from, 0):to], at == len(path)
		}
		segment, _, _ := strings.Cut(path[at:], "/")
		if segment == "" {
			return "", false
		}
		if from < 0 {
			from = at
		}
		at += len(segment)
		to, pattern = at, rest
	}
}

func matchAny(patterns []string, path string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		_, ok := matchPath(pattern, path)
		return ok
	})
}

// codeRoutes send or verify a code when written to. A 429 from one of them is
// not waited out: the code would be stale, or the person locked out for longer.
var codeRoutes = []string{"emailVerifications/*", "smsVerifications/*", "users/mfa/auth/*", "users/mfa/register/totp", "users/mfa/totp", "users"}
