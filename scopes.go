package stepup

import (
	"context"
	"encoding/json"
	"io"
	"slices"
	"strings"
	"unicode"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/rewind"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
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

const scopeUserUpdate Scope = "user:update"

// maxScope is the length of the longest scope, in bytes.
const maxScope = 256

// exclusive reports whether s must be requested alone. Dynamic's tokens for
// these same scopes are single-use by default.
func (s Scope) exclusive() bool { return s == ScopeWalletExport || s == ScopeWalletSign }

// cleanScopes returns scopes sorted and without repeats, if one proof can grant them.
func cleanScopes(scopes []Scope) ([]Scope, error) {
	scopes = slices.Compact(slices.Sorted(slices.Values(scopes)))
	for _, s := range scopes {
		if s == "" || len(s) > maxScope || strings.ContainsFunc(string(s), func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }) {
			return nil, errs.Invalid("stepup: a scope must be one word, such as credential:link")
		}
		if s.exclusive() && len(scopes) > 1 {
			return nil, errs.Invalid("stepup: %s: %w", s, ErrExclusiveScope)
		}
	}
	return scopes, nil
}

func scopeNames(scopes []Scope) []string { return wire.Request(scopes).RequestedScopes }

type scopeKey struct{}

// WithScope returns a context that names the scope for a raw request. Use it for a
// route that the client does not know, or is not certain about. A route that is
// surely gated keeps its own scope.
func WithScope(ctx context.Context, scope Scope) context.Context {
	return context.WithValue(ctx, scopeKey{}, scope)
}

func scopeFrom(ctx context.Context) Scope {
	scope, _ := ctx.Value(scopeKey{}).(Scope)
	return scope
}

// Operation is the call that asked for a step-up, so that a person can be told
// why. It is zero for Elevate, Check and Token.
type Operation struct {
	Action string // such as "export the private key of wallet"
	Target string // the id or the name of what it acts on, if any
}

// String returns a phrase that completes "Confirm that you want to …". It has
// no control characters.
func (o Operation) String() string {
	switch {
	case o == Operation{}:
		return "allow sensitive actions"
	case o.Action == "" || o.Target == "":
		return text.Plain(o.Action + o.Target)
	}
	return text.Plain(o.Action + " " + o.Target)
}

func (o Operation) validate() error {
	if text.Trim(o.Action+o.Target) == "" {
		return errs.Invalid("stepup: the Operation is empty, so the person could not be told what they approve")
	}
	return checkShown("the Operation", o.Action+o.Target)
}

// maxShown bounds the words that a person is shown, so that they fit in a Pending.
const maxShown = 4 << 10

func checkShown(name, words string) error {
	if len(words) > maxShown {
		return errs.Invalid("stepup: %s is over the limit of 4 KiB", name)
	}
	return nil
}

// subject is what a step-up is about. It is zero for Elevate, Check and Token.
type subject struct {
	op Operation
	// description is the app's own words, which are shown in place of op.
	description string
	// binding names the call, so that a single-use token which is approved for it
	// serves no other. See the package binding.
	binding string
}

func (s subject) shown() Operation {
	if s.description != "" {
		return Operation{Action: s.description}
	}
	return s.op
}

// route is a gated route. In its path, * stands for one segment.
type route struct {
	method, path string
	scope        Scope
	action       string

	area api.Area
	// volatile is a field of the body that differs when the same call is repeated.
	volatile string
	// alsoProves marks a route that is a proof when its body has requestedScopes.
	// It is gated only when it has none, and so links a credential.
	alsoProves bool
	// otherScope is a second scope that the route may need instead.
	otherScope Scope
}

const business = "business_account:"

// gatedRoutes step up before they are sent.
var gatedRoutes = []route{
	{method: "POST", path: "waas/*/signMessage", scope: ScopeWalletSign, action: "sign with wallet", volatile: "roomId"},
	{method: "POST", path: "waas/*/delegatedAccess/signMessage", scope: ScopeWalletSign, action: "sign with delegated wallet", area: api.Server},
	{method: "POST", path: "waas/*/privateKey/export", scope: ScopeWalletExport, action: "export the private key of wallet", volatile: "exportId"},

	{method: "POST", path: "verify/link", scope: ScopeCredentialLink, action: "link a wallet"},
	{method: "POST", path: "wallets/verify", scope: ScopeCredentialLink, action: "link a wallet", alsoProves: true},
	{method: "POST", path: "emailVerifications/verify", scope: ScopeCredentialLink, action: "link an email address", alsoProves: true},
	{method: "POST", path: "smsVerifications/verify", scope: ScopeCredentialLink, action: "link a phone number", alsoProves: true},
	{method: "POST", path: "providers/*/verify", scope: ScopeCredentialLink, action: "link an account at", alsoProves: true},
	{method: "GET", path: "users/mfa/register/totp", scope: ScopeCredentialLink, action: "add an authenticator app"},
	{method: "POST", path: "users/mfa/register/totp", scope: ScopeCredentialLink, action: "add an authenticator app"},
	{method: "POST", path: "users/mfa/totp", scope: ScopeCredentialLink, action: "add an authenticator app"},
	{method: "POST", path: "users/passkeys/register", scope: ScopeCredentialLink, action: "add a passkey"},
	{method: "POST", path: "users/mfa/register/passkey", scope: ScopeCredentialLink, action: "add a passkey"},
	{method: "POST", path: "users/mfa/passkey", scope: ScopeCredentialLink, action: "add a passkey"},

	{method: "POST", path: "verify/unlink", scope: ScopeCredentialUnlink, action: "unlink a credential", volatile: "primaryWalletId"},
	{method: "DELETE", path: "users/passkeys", scope: ScopeCredentialUnlink, action: "delete a passkey"},
	{method: "DELETE", path: "users/mfa/*", scope: ScopeCredentialUnlink, action: "delete MFA device"},

	{method: "POST", path: "businessAccounts/linkWallet", scope: business + "link_wallet", action: "link a wallet to a business account"},
	{method: "POST", path: "businessAccounts/*/members", scope: business + "member:add", action: "add a member to business account"},
	{method: "DELETE", path: "businessAccounts/*/members/*", scope: business + "member:remove", action: "remove business account member"},
	{method: "PATCH", path: "businessAccounts/*/members/*", scope: business + "member:role:update", action: "change the role of business account member"},
	{method: "POST", path: "businessAccounts/*/transferOwnership", scope: business + "transfer_ownership", action: "transfer business account"},
	{method: "DELETE", path: "businessAccounts/*/wallets/*", scope: business + "wallet:remove", action: "remove business wallet"},
	{method: "POST", path: "businessAccounts/*/wallets/*/signers", scope: business + "signer:add", action: "add a signer to business wallet"},
	{method: "DELETE", path: "businessAccounts/*/wallets/*/signers/*", scope: business + "signer:remove", action: "remove business wallet signer"},
}

// uncertainRoutes are gated only in some environments, or under a scope that is
// inferred from its name. They are sent first, and step up if Dynamic asks.
var uncertainRoutes = []route{
	{method: "PUT", path: "users", scope: scopeUserUpdate, action: "update your profile", volatile: "captchaToken"},
	{method: "DELETE", path: "users", scope: "user:delete", action: "delete your account"},

	{method: "POST", path: "waas/*/refresh", scope: "wallet:delegate", otherScope: "wallet:refresh", action: "refresh the key shares of wallet"},
	{method: "POST", path: "waas/*/reshare", scope: "wallet:delegate", otherScope: "wallet:reshare", action: "reshare the key of wallet"},
	{method: "POST", path: "waas/*/aleo/signRequest", scope: ScopeWalletSign, action: "sign with wallet", volatile: "roomId"},
	{method: "POST", path: "waas/*/aleo/viewKey/export", scope: ScopeWalletExport, action: "export the view key of wallet", volatile: "exportId"},

	{method: "PUT", path: "businessAccounts/*/governance", scope: business + "governance:update", action: "change the governance of business account"},
	{method: "POST", path: "businessAccounts/*/roles", scope: business + "role:define", action: "define a role in business account"},
	{method: "DELETE", path: "businessAccounts/*/roles/*", scope: business + "role:delete", action: "delete business account role"},
	{method: "POST", path: "businessAccounts/*/proposals/*/approvals", scope: business + "proposal:approve", action: "approve business proposal"},
	{method: "POST", path: "businessAccounts/*/proposals/*/veto", scope: business + "proposal:veto", action: "veto business proposal"},
}

// gate is what one request needs in order to pass. Its zero value needs nothing.
type gate struct {
	scope Scope
	subject
	volatile string
	// uncertain is set if the route may not be gated, and lists the scopes that it may need.
	uncertain []Scope
}

func (g *gate) applies() bool { return g.scope != "" }

// gateOf finds the gate of r. named is the scope from WithScope, if any.
func gateOf(r *api.Request, named Scope) (g gate, err error) {
	if found := g.match(gatedRoutes, r); found != nil {
		if found.alsoProves && requestsScopes(&r.Body) {
			return gate{}, nil
		}
		return g, nil
	}
	switch found := g.match(uncertainRoutes, r); {
	case named != "":
		_, err = cleanScopes([]Scope{named})
		g.scope, g.op = named, Operation{Action: "call " + r.Method(), Target: r.Path}
	case found != nil && found.otherScope != "":
		g.uncertain = []Scope{found.scope, found.otherScope}
	case found != nil:
		g.uncertain = []Scope{found.scope}
	}
	return g, err
}

// match fills g in from the route that r is for, and returns that route, if any.
func (g *gate) match(routes []route, r *api.Request) *route {
	method := r.Method()
	for i := range routes {
		found := &routes[i]
		if found.area != r.Area || found.method != method {
			continue
		}
		if target, ok := api.MatchPath(found.path, r.Path); ok {
			g.scope, g.volatile = found.scope, found.volatile
			g.op = Operation{Action: found.action, Target: target}
			return found
		}
	}
	return nil
}

// requestsScopes reports whether a body makes its request a step-up proof.
func requestsScopes(body *rewind.Body) bool {
	content, err := body.Copy()
	if err != nil {
		return false
	}
	defer func() { _ = content.Close() }()
	var proof wire.Scoped
	return json.NewDecoder(io.LimitReader(content, rewind.MaxBuffer)).Decode(&proof) == nil && len(proof.RequestedScopes) > 0
}
