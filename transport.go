package stepup

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/http"
	"slices"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/approval"
	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/session"
)

// transport puts an elevated token on the requests that need one. It knows which
// scope a request needs (scopes.go) and when to send it again. It leaves getting
// a token to stepUp, and the session and a 401 to the session manager.
type transport struct {
	api      *api.Client
	sessions *session.Manager
	stepUp   *stepUp
}

// RoundTrip sends a raw request, which is one that the app built itself.
func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	area, path, ours := t.api.Locate(req)
	if !ours {
		return t.api.Base.RoundTrip(req)
	}
	r := new(session.Request)
	if err := r.Open(req, area, path); err != nil {
		return nil, err
	}
	defer r.Body.Close()

	g, err := gateOf(&r.Request, scopeFrom(req.Context()))
	switch {
	case err != nil:
	case r.Caller.Authorized && !g.applies():
		// It needs nothing that the client holds.
	case r.Caller.Authorized && !r.Caller.IsAPIToken():
		// A request with a JWT of its own is no reason to sign in or to refresh.
		r.Snapshot, err = t.sessions.Admitted(req.Context())
	default:
		r.Snapshot, err = t.sessions.Current(req.Context())
	}
	if err != nil {
		return nil, err
	}
	return t.send(r, &g)
}

// sendCall sends one of the SDK's own calls, which already has its session. An export
// gets here by Client.ExportWallet, wallets.openRoom and caller.open.
func (t *transport) sendCall(r *session.Request, about subject) (*http.Response, error) {
	g, err := gateOf(&r.Request, "")
	if err != nil {
		return nil, err
	}
	about.op = cmp.Or(about.op, g.op)
	g.subject = about
	return t.send(r, &g)
}

// send sends r with the token that it needs. If Dynamic answers that it wants a
// step-up, that outranks all that the client believed, and r is sent once more.
func (t *transport) send(r *session.Request, g *gate) (*http.Response, error) {
	if !g.applies() || !mayElevate(r) {
		return t.sessions.Send(r)
	}
	tokensBefore := r.Snapshot.Tokens
	token, scope, err := t.firstToken(r, g)
	if err != nil {
		return nil, err
	}
	resp, wantsStepUp, err := t.sendWith(r, scope, token)
	if !wantsStepUp || !r.Body.Resendable() {
		return resp, err
	}
	api.Discard(resp)

	if len(g.uncertain) > 1 {
		if scope, err = t.stepUp.checker.firstRequired(r.Context(), r.Snapshot, g.uncertain); err != nil {
			return nil, err
		}
	}
	n := tokenRequestOf(r, g, scope)
	n.forced = true
	if token.JWT != "" {
		// There is one resend, and what revoked this token has likely revoked those beside it.
		n.rejectedTokens = append(slices.Clip(tokensBefore), token.Token)
	}
	if token, r.Snapshot, err = t.stepUp.obtain(r.Context(), n); err != nil {
		return nil, err
	}
	resp, _, err = t.sendWith(r, scope, token)
	return resp, err
}

// firstToken returns the token for a request's first attempt, which is empty if none
// is needed, and its scope. After a step-up, r has the session that the proof brought.
func (t *transport) firstToken(r *session.Request, g *gate) (token grant, scope Scope, err error) {
	if g.uncertain == nil {
		var ready bool
		if token.JWT, ready = t.stepUp.held.reusable(&r.Snapshot, g.scope); !ready {
			token, r.Snapshot, err = t.stepUp.obtain(r.Context(), tokenRequestOf(r, g, g.scope))
		}
		return token, g.scope, err
	}
	// The route may not be gated at all, so it gets only a token that is held.
	for _, scope := range g.uncertain {
		if token, found, err := t.stepUp.held.take(r.Context(), tokenRequestOf(r, g, scope), scope); found || err != nil {
			return token, scope, err
		}
	}
	return grant{}, g.scope, nil
}

// sendWith sends r with one token, and reports whether Dynamic asked for a step-up.
func (t *transport) sendWith(r *session.Request, scope Scope, token grant) (resp *http.Response, wantsStepUp bool, err error) {
	defer token.places.Release()
	if r.Caller.IsAPIToken() { // Dynamic will not see the session
		if err := t.stepUp.requireProven(r.Context(), r.Snapshot, token); err != nil {
			return nil, false, err
		}
	}
	r.Scope, r.Token, r.SingleUse, r.MayHaveRun = string(scope), token.JWT, token.SingleUse, false
	r.Places = cmp.Or(token.places, r.Places)

	resp, err = t.sessions.Send(r)
	switch {
	case err == nil && resp.StatusCode == http.StatusForbidden && r.Failure.WantsStepUp():
		t.api.Log(slog.LevelInfo, "server asked for step-up", &r.Request, api.ResponseAttrs(&r.Request, resp)...)
		t.stepUp.held.evict(r.Context(), scope, token)
		return resp, true, nil
	case !r.MayHaveRun:
		t.stepUp.held.putBack(r.Context(), r.Snapshot, token)
	}
	return resp, false, err
}

// tokenRequestOf describes the token that r needs.
func tokenRequestOf(r *session.Request, g *gate, scope Scope) tokenRequest {
	n := tokenRequest{snap: r.Snapshot, scopes: []Scope{scope}, subject: g.subject}
	// Unless the call has named itself, a single-use token is bound to its route and body.
	if g.binding == "" {
		n.binding = approval.ForRequest(&r.Request)
	}
	return n
}

// mayElevate reports whether the client's elevated tokens belong on r: it has none
// of its own, and it speaks for the client's user or for the app itself.
func mayElevate(r *session.Request) bool {
	switch caller := r.Caller; {
	case !r.Snapshot.Usable() || caller.Elevated:
		return false
	case !caller.Authorized || caller.IsAPIToken() || caller.Bearer == r.Snapshot.Session.JWT():
		return true
	}
	other, err := claims.Parse(r.Caller.Bearer)
	return err == nil && other.Subject != "" && other.Subject == r.Snapshot.User()
}

// Format prints nothing that the client holds.
func (*transport) Format(f fmt.State, _ rune) { fmt.Fprint(f, "stepup.Transport") }
