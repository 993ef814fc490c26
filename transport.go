package stepup

import (
	"cmp"
	"context"
	"fmt"
	"net/http"

	retry "github.com/stepup-go/stepup/internal/retry/old"
	rewind "github.com/stepup-go/stepup/internal/rewind/old"
	"github.com/stepup-go/stepup/tokenstate"
)

// transport is the RoundTripper that Client.Transport returns.
type transport struct{ *Client }

func (t transport) RoundTrip(req *http.Request) (*http.Response, error) {
	area, path, ours := t.site.locate(req)
	if !ours {
		return t.cfg.Base.RoundTrip(req)
	}
	x := exchange{c: t.Client, req: req, base: t.cfg.Base, area: area, path: path}
	x.scope, _ = req.Context().Value(scopeKey{}).(Scope)
	return x.run()
}

// exchange is one request on its way through step-up. Raw requests and the
// client's own calls both travel as one.
type exchange struct {
	c    *Client
	req  *http.Request // the caller's, and never changed
	base http.RoundTripper
	area area
	path string
	body rewind.Body

	scope Scope // empty if the request is not ours to step up
	op    Operation

	session *session // nil if there is none
	pinned  bool     // session is not the store's: send it as it is
	login   string   // the user that the request began under, and must end under
	given   given    // the caller's own credentials

	grant   grant
	exposed bool               // the server may have acted on grant
	beside  []tokenstate.Token // the tokens that were held when grant was chosen

	// Each clear refusal earns a bounded number of resends.
	steppedUp, resent, signedIn bool
	waits                       int
}

// run sends the request until it gets an answer that is the caller's to see.
func (x *exchange) run() (*http.Response, error) {
	defer x.finish()
	if err := x.classify(); err != nil {
		return nil, err
	}
	for {
		if err := x.authorize(); err != nil {
			return nil, err
		}
		resp, err := x.send()
		if err != nil {
			return nil, err
		}
		if again, err := x.review(resp); err != nil {
			return nil, err
		} else if !again {
			return resp, nil
		}
	}
}

// classify finds the scope that the request needs.
func (x *exchange) classify() (err error) {
	x.given = givenBy(x.req.Header)
	method := cmp.Or(x.req.Method, http.MethodGet)
	route, target := findRoute(x.area, method, x.path)
	if x.body, err = rewind.Of(x.req, route != nil && route.alsoProves); err != nil {
		return fmt.Errorf("stepup: %w", err)
	}
	switch {
	case route != nil && route.alsoProves && requestsScopes(x.body.Bytes()):
		x.scope = ""
	case route != nil:
		x.scope = route.scope
		x.op = cmp.Or(x.op, Operation{Action: route.action, Target: target})
	case x.scope != "":
		x.op = Operation{Action: "call " + method, Target: x.path}
		_, err = cleanScopes([]Scope{x.scope})
	}
	return err
}

// authorize gets the session and, if the request is gated, a token.
func (x *exchange) authorize() error {
	ctx := x.req.Context()
	if x.pinned || x.given.authorized && x.scope == "" {
		x.scope = ""
		return nil
	}
	held, err := x.state(ctx)
	if err != nil {
		return err
	}
	if x.session == nil || !x.given.leavesStepUpTo(x.session) {
		x.scope = ""
	}
	if x.scope == "" || x.grant.JWT != "" {
		return nil
	}

	n := need{login: x.login, scope: x.scope, op: x.op, forced: x.steppedUp}
	if !x.steppedUp {
		x.beside = held.Tokens
	} else {
		n.doubted = x.beside
	}
	var ok bool
	if x.grant, ok, err = x.c.ready(ctx, &held, n); ok || err != nil {
		return err
	}
	if x.grant, err = x.c.await(ctx, n); err != nil {
		return err
	}
	_, err = x.state(ctx) // a proof brings a new session
	return err
}

// state reads the store, and holds the request to the user that it finds. A
// request with a JWT of its own is no reason to sign in or to refresh.
func (x *exchange) state(ctx context.Context) (held snapshot, err error) {
	if x.given.authorized && !x.given.isAPIToken() {
		held, err = x.c.load(ctx, x.login)
	} else {
		held, err = x.c.current(ctx, x.login)
	}
	if err == nil {
		x.session, x.login = held.session, held.Login
	}
	return held, err
}

// repeatable reports whether the retry layer may send the request again by
// itself. A caller's own token may be single-use for all we know.
func (x *exchange) repeatable() bool {
	return retry.IsRead(x.req.Method) && (x.req.Body == nil || x.req.Body == http.NoBody) && !x.grant.SingleUse && !x.given.elevated
}

// send makes one attempt.
func (x *exchange) send() (resp *http.Response, err error) {
	ctx, c := x.req.Context(), x.c
	out, err := x.outgoing()
	if err != nil {
		return nil, err
	}
	if x.repeatable() {
		login := x.login
		resp, err = retry.Read(x.base, out, c.cfg.Logger, func() error { return c.stillSignedIn(ctx, login) })
	} else {
		retry.Forbid(out)
		x.exposed = true
		if resp, err = x.base.RoundTrip(out); err != nil {
			if x.exposed = !retry.NeverLeft(err); x.exposed {
				c.cfg.Logger.WarnContext(ctx, "not resending: the server may have acted", "scope", x.scope)
				err = fmt.Errorf("%w: %w", err, ErrOutcomeUnknown)
			}
		}
	}
	if err != nil {
		return nil, err
	}
	resp.Request = x.req // not the copy, which holds the tokens
	c.clock.observe(resp, c.cfg.Now)
	return resp, nil
}

// finish closes a body that was never sent, and gives back a token that was
// taken from the store and surely not spent.
func (x *exchange) finish() {
	x.body.Close()
	if x.grant.taken && !x.exposed {
		x.c.putBack(x.req.Context(), x.login, x.grant.Token)
	}
}
