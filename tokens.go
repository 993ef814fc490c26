package stepup

import (
	"context"
	"log/slog"
	"strings"

	"github.com/stepup-go/stepup/internal/approval"
	"github.com/stepup-go/stepup/internal/pace"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/tokenstate"
)

// tokenRequest says which token a call needs.
type tokenRequest struct {
	snap   session.Snapshot
	scopes []Scope // one, except for Elevate and Check
	subject

	// ahead is set for Elevate and Check. They come before the call that will use the
	// token, so they leave a held one in the store.
	ahead bool
	// forced demands a proof whatever the check says. It is set for Confirm, and once
	// Dynamic has refused the request.
	forced bool
	// rejectedTokens are held tokens that this call must not use.
	rejectedTokens []tokenstate.Token
}

// want describes the held tokens that would meet n for one of its scopes.
func (n *tokenRequest) want(scope Scope) session.Want {
	if approval.IsConfirm(n.binding) {
		names := []string{n.binding}
		for _, held := range n.snap.Tokens {
			if approval.Serves(held.For, n.binding) {
				names = append(names, held.For)
			}
		}
		return session.Want{Scope: approval.Scope, For: names}
	}
	names := []string{"", n.binding, approval.ForLegacy(n.op.Action, n.op.Target)}
	return session.Want{Scope: string(scope), For: names, Except: n.rejectedTokens}
}

// tokenScopes returns the scopes that a token must have to meet n.
func (n *tokenRequest) tokenScopes() []string {
	if approval.IsConfirm(n.binding) {
		return []string{approval.Scope}
	}
	return scopeNames(n.scopes)
}

// grant is what a gated request is sent with. Its JWT is empty if none is needed.
type grant struct {
	tokenstate.Token
	fromStore bool              // it is single-use, and was taken out of the store
	places    *pace.Reservation // what is left of its step-up's places in the pacer
}

// heldTokens answers a need without a request or a prompt: it finds a token in the
// store, or remembers that the scope needs none.
type heldTokens struct {
	sessions *session.Manager
	cache    *scopeCache
	log      *slog.Logger
}

// reusable is the fast path. It reports whether a request can go at once: with a
// multi-use token, or with an empty one because the scope is not required.
func (h *heldTokens) reusable(snap *session.Snapshot, scope Scope) (jwt string, ok bool) {
	switch held, found := snap.Find(session.Want{Scope: string(scope), For: []string{""}}); {
	case !found:
		return "", h.cache.NotRequired(snap.SignInID(), string(scope), snap.At)
	case held.SingleUse: // it has to be taken out of the store
		return "", false
	default:
		return held.JWT, true
	}
}

// takeOrMissing returns a held token for n, and those of n's scopes that still need a
// step-up. Unless n.ahead is set, it takes a single-use token out of the store.
func (h *heldTokens) takeOrMissing(ctx context.Context, n tokenRequest) (g grant, missing []Scope, err error) {
	for _, scope := range n.scopes {
		var ok bool
		if n.ahead {
			_, ok = n.snap.Find(n.want(scope))
		} else if g, ok, err = h.take(ctx, n, scope); err != nil {
			return grant{}, nil, err
		}
		if !ok && (n.forced || !h.cache.NotRequired(n.snap.SignInID(), string(scope), n.snap.At)) {
			missing = append(missing, scope)
		}
	}
	return g, missing, nil
}

// take returns a held token for n, and removes it if it is single-use.
func (h *heldTokens) take(ctx context.Context, n tokenRequest, scope Scope) (grant, bool, error) {
	token, ok, err := h.sessions.Tokens.Take(ctx, n.snap, n.want(scope))
	return grant{Token: token, fromStore: token.SingleUse}, ok, err
}

// takeFinished takes the token that a prompt got through Finish, on any client of the store.
func (h *heldTokens) takeFinished(ctx context.Context, n tokenRequest) (token tokenstate.Token, err error) {
	snap, err := h.sessions.Reload(ctx, n.snap)
	if err == nil {
		token, _, err = h.sessions.Tokens.Take(ctx, snap, n.want(n.scopes[0]))
	}
	return token, err
}

// evict is called when Dynamic has asked for a step-up. It drops the token that was
// sent, and forgets any answer that the scope is not required.
func (h *heldTokens) evict(ctx context.Context, scope Scope, g grant) {
	h.cache.SetRequired(string(scope))
	if g.JWT == "" || g.SingleUse {
		return
	}
	if err := h.sessions.Tokens.Remove(ctx, g.Token); err != nil {
		h.log.WarnContext(ctx, "refused token not dropped", "scope", scope, "error", err)
	}
}

// putBack gives back a held single-use token that the server surely did not act on.
// One that came from a prompt is dropped, since its call is giving up.
func (h *heldTokens) putBack(ctx context.Context, snap session.Snapshot, g grant) {
	if !g.fromStore {
		return
	}
	log := h.log.With("user", snap.User(), "scope", strings.Join(g.Scopes, " "))
	if err := h.sessions.Tokens.Add(ctx, snap, g.Token); err != nil {
		log.InfoContext(ctx, "unspent token dropped", "error", err)
	} else {
		log.DebugContext(ctx, "unspent token kept")
	}
}

// expectsSingleUse guesses whether the next token for scope will be single-use.
func (h *heldTokens) expectsSingleUse(scope string) bool {
	if singleUse, seen := h.cache.SingleUse(scope); seen {
		return singleUse
	}
	return Scope(scope).exclusive() || scope == approval.Scope
}
