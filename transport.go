package stepup

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/http"
	"slices"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/binding"
	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/tokenstate"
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
	area, path, ours := t.api.Site.Locate(req)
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
		r.Held, err = t.sessions.Admitted(req.Context())
	default:
		r.Held, err = t.sessions.Current(req.Context())
	}
	if err != nil {
		return nil, err
	}
	return t.send(r, g)
}

// sendCall sends one of the SDK's own calls, which already has its session.
func (t *transport) sendCall(r *session.Request, about subject) (*http.Response, error) {
	g, err := gateOf(&r.Request, "")
	if err != nil {
		return nil, err
	}
	about.op = cmp.Or(about.op, g.op)
	g.subject = about
	return t.send(r, g)
}

// send sends r with the token that it needs. If Dynamic answers that it wants a
// step-up, that outranks all that the client believed, and r is sent once more.
func (t *transport) send(r *session.Request, g gate) (*http.Response, error) {
	if !g.applies() || !mayElevate(r) {
		return t.sessions.Send(r)
	}
	heldBefore := r.Held.Tokens
	first, err := t.tokenFor(r, &g)
	if err != nil {
		return nil, err
	}
	resp, refused, err := t.sendWith(r, g.scope, first)
	if !refused || !r.Body.Resendable() {
		return resp, err
	}
	api.Discard(resp)

	second, err := t.tokenAfterRefusal(r, &g, first, heldBefore)
	if err != nil {
		return nil, err
	}
	resp, _, err = t.sendWith(r, g.scope, second)
	return resp, err
}

// tokenFor returns the token for a request's first attempt. The grant is empty if
// none is needed.
func (t *transport) tokenFor(r *session.Request, g *gate) (grant, error) {
	if g.uncertain == nil {
		if token, ok := t.stepUp.ready(&r.Held, g.scope); ok {
			return grant{Token: token}, nil
		}
		return t.stepUpFor(r, needOf(r, g))
	}
	// The route may not be gated at all, so it gets only a token that is held.
	for _, scope := range g.uncertain {
		n := needOf(r, g)
		n.scopes = []Scope{scope}
		if held, ok, err := t.stepUp.takeHeld(r.Context(), n); ok || err != nil {
			g.scope = scope
			return held, err
		}
	}
	return grant{}, nil
}

func (t *transport) tokenAfterRefusal(r *session.Request, g *gate, refused grant, heldBefore []tokenstate.Token) (_ grant, err error) {
	if len(g.uncertain) > 1 {
		if g.scope, err = t.stepUp.checker.firstRequired(r.Context(), r.Held, g.uncertain); err != nil {
			return grant{}, err
		}
	}
	n := needOf(r, g)
	n.forced = true
	if refused.JWT != "" {
		// There is one resend, and what revoked this token has likely revoked those beside it.
		n.rejectedTokens = append(slices.Clip(heldBefore), refused.Token)
	}
	return t.stepUpFor(r, n)
}

// stepUpFor gets a token, and then the session as it is after the proof.
func (t *transport) stepUpFor(r *session.Request, n need) (g grant, err error) {
	g, r.Held, err = t.stepUp.obtain(r.Context(), n)
	return g, err
}

// sendWith sends r with one grant, and reports whether Dynamic refused it for want
// of a step-up.
func (t *transport) sendWith(r *session.Request, scope Scope, g grant) (resp *http.Response, refused bool, err error) {
	defer g.places.Release()
	r.Scope, r.Token, r.SingleUse, r.MayHaveRun = string(scope), g.JWT, g.SingleUse, false
	r.Places = cmp.Or(g.places, r.Places)

	resp, err = t.sessions.Send(r)
	switch {
	case err == nil && resp.StatusCode == http.StatusForbidden && r.Failure.WantsStepUp():
		t.api.Log(slog.LevelInfo, "server asked for step-up", &r.Request, api.ResponseAttrs(&r.Request, resp)...)
		t.stepUp.refused(r.Context(), scope, g)
		return resp, true, nil
	case !r.MayHaveRun:
		t.stepUp.unspent(r.Context(), r.Held, g)
	}
	return resp, false, err
}

// needOf describes the token that r needs.
func needOf(r *session.Request, g *gate) need {
	n := need{held: r.Held, scopes: []Scope{g.scope}, subject: g.subject}
	if n.binding == "" {
		n.binding = binding.Request(&r.Request, g.volatile)
	}
	return n
}

// mayElevate reports whether the client's elevated tokens belong on r: it has none
// of its own, and it speaks for the client's user or for the app itself.
func mayElevate(r *session.Request) bool {
	switch caller := r.Caller; {
	case !r.Held.Stored() || caller.Elevated:
		return false
	case !caller.Authorized || caller.IsAPIToken() || caller.Bearer == r.Held.Session.JWT():
		return true
	}
	other, err := claims.Parse(r.Caller.Bearer)
	return err == nil && other.Subject != "" && other.Subject == r.Held.User()
}

// Format prints nothing that the client holds.
func (*transport) Format(f fmt.State, _ rune) { fmt.Fprint(f, "stepup.Transport") }
