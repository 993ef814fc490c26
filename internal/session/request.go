package session

import (
	"context"
	"log/slog"
	"net/http"

	"github.com/stepup-go/stepup/internal/api"
)

// maxReplacements is how often one request is resent with a newer session.
const maxReplacements = 2

// Request is a request that carries the session.
type Request struct {
	api.Request
	// Held is the snapshot that it is sent with. Send keeps it up to date.
	Held Snapshot

	reader *reader
}

// Reauthorize implements api.Authorizer.
func (r *Request) Reauthorize(ctx context.Context) error {
	held, err := r.reader.reload(ctx, r.Held)
	if err == nil {
		r.use(held)
	}
	return err
}

func (r *Request) use(held Snapshot) {
	r.Held, r.Bearer, r.User = held, held.Session.Bearer, held.Session.User
}

// Send sends r with the session in r.Held, if that has one. After a 401 it looks
// for a better session, and sends r again with that.
func (m *Manager) Send(r *Request) (*http.Response, error) {
	if r.Held.Session == nil {
		return m.api.Send(&r.Request)
	}
	r.reader, r.Authorizer = &m.reader, r
	r.use(r.Held)
	recovery := recovery{Manager: m}
	for {
		resp, err := m.api.Send(&r.Request)
		if err != nil || r.Caller.Authorized || !r.Held.Stored() {
			return resp, err
		}
		if v := r.Held.view; (v.access.unproven || !v.accepted) && provesSession(r, resp) {
			m.admission.succeeded(r.Context(), r.Held)
		}
		if resp.StatusCode != http.StatusUnauthorized || r.MayHaveRun {
			return resp, nil
		}
		held, found, err := recovery.next(r.Context(), r.Held)
		if err == nil && (!found || !r.Body.Resendable()) {
			m.api.Log(slog.LevelInfo, "session refused", &r.Request, api.ResponseAttrs(&r.Request, resp)...)
			return resp, nil
		}
		if api.Discard(resp); err != nil {
			return nil, err
		}
		r.use(held)
		m.api.Log(slog.LevelDebug, "resending with a new session", &r.Request)
	}
}

// provesSession reports whether resp is a success from a route that is known to
// check the session. Others, such as nonce, answer anyone.
func provesSession(r *Request, resp *http.Response) bool {
	if resp.StatusCode != http.StatusOK || r.Area != api.SDK {
		return false
	}
	route := r.Route()
	return route == "GET users" || route == "POST stepUp/check"
}

// recovery is one request's search for a session that Dynamic will accept.
type recovery struct {
	*Manager
	replacements int
	signedIn     bool
}

// next tries, in order: a session that has replaced the dead one, the reply to a
// refresh that is under way, the JWT that the app gave, and a new sign-in.
func (c *recovery) next(ctx context.Context, dead Snapshot) (held Snapshot, found bool, err error) {
	replaced := func() bool { return err == nil && held.Session.Bearer != dead.Session.Bearer }
	held, err = c.reader.reload(ctx, dead)
	if err == nil && sameSession(held.Session, dead.Session) {
		held, err = c.refresher.awaitReplacement(ctx, dead)
	}
	if err == nil && !replaced() {
		if err = c.admission.fallBack(ctx, dead.Session); err == nil {
			held, err = c.reader.reload(ctx, dead)
		}
	}
	switch {
	case err != nil:
		return Snapshot{}, false, err
	case replaced() && c.replacements < maxReplacements:
		c.replacements++
		return held, true, nil
	case c.signedIn || !c.signIns.possible(ctx):
		return held, false, nil
	}
	c.signedIn = true
	if err := c.signIns.again(ctx, held.Session); err != nil {
		return Snapshot{}, false, err
	}
	held, err = c.reader.reload(ctx, dead)
	return held, err == nil, err
}
