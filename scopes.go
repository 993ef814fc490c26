package stepup

import (
	"context"
	"encoding/json"
	"io"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/retry"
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
	// serves no other. See the package approval.
	binding string
	// nextOld is when the next credential will reach Config.ConfirmMinAge, or is zero.
	nextOld time.Time
}

func (s subject) shown() Operation {
	if s.description != "" {
		return Operation{Action: s.description}
	}
	return s.op
}

// gate is what one request needs in order to pass. Its zero value needs nothing.
type gate struct {
	scope Scope
	subject
	// uncertain is set if the route may not be gated, and lists the scopes that it may need.
	uncertain []Scope
}

func (g *gate) applies() bool { return g.scope != "" }

// gateOf finds the gate of r. named is the scope from WithScope, if any.
func gateOf(r *api.Request, named Scope) (g gate, err error) {
	route := r.Route
	certain := route.Scope != "" && !route.Is(api.Uncertain)
	switch {
	case route.Is(api.AlsoProves) && requestsScopes(&r.Body):
		return gate{}, nil
	case named != "" && !certain:
		_, err = cleanScopes([]Scope{named})
		g.scope, g.op = named, Operation{Action: "call " + r.Method(), Target: r.Path}
		return g, err
	}
	g.scope, g.op = Scope(route.Scope), Operation{Action: route.Action, Target: r.IDs}
	if route.Is(api.Uncertain) {
		g.uncertain = []Scope{g.scope}
	}
	if route.OtherScope != "" {
		g.uncertain = append(g.uncertain, Scope(route.OtherScope))
	}
	return g, nil
}

// requestsScopes reports whether a body makes its request a step-up proof.
func requestsScopes(body *retry.Body) bool {
	content, err := body.Copy()
	if err != nil {
		return false
	}
	defer func() { _ = content.Close() }()
	var proof wire.Scoped
	return json.NewDecoder(io.LimitReader(content, retry.MaxBuffer)).Decode(&proof) == nil && len(proof.RequestedScopes) > 0
}
