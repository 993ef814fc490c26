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
	// Snapshot is the snapshot that it is sent with. Send keeps it up to date.
	Snapshot Snapshot

	reader *reader
}

// Reauthorize implements api.Authorizer.
func (r *Request) Reauthorize(ctx context.Context) error {
	snap, err := r.reader.Reload(ctx, r.Snapshot)
	if err == nil {
		r.use(snap)
	}
	return err
}

func (r *Request) use(snap Snapshot) {
	r.Snapshot, r.Bearer, r.User = snap, snap.Session.Bearer, snap.Session.User
}

// Send sends r with the session in r.Snapshot, if that has one. After a 401 it sends
// r again with a replacement, or else after a new sign-in.
func (m *Manager) Send(r *Request) (*http.Response, error) {
	if r.Snapshot.Session == nil {
		return m.remote.api.Send(&r.Request)
	}
	r.reader, r.Authorizer = &m.reader, r
	r.use(r.Snapshot)
	ctx, replaced, hasSignedIn := r.Context(), 0, false
	for {
		resp, err := m.remote.api.Send(&r.Request)
		if err != nil || r.Caller.Authorized || !r.Snapshot.Usable() {
			return resp, err
		}
		if provesSession(r, resp) {
			m.admission.succeeded(ctx, r.Snapshot)
		}
		// The backup host is no judge of the session: its 401 may be about the session key.
		if resp.StatusCode != http.StatusUnauthorized || r.MayHaveRun || r.Area == api.Backup {
			return resp, nil
		}
		snap, err := m.replacement(ctx, r.Snapshot)
		found := err == nil && snap.Session.Bearer != r.Snapshot.Session.Bearer && replaced < maxReplacements
		if found {
			replaced++
		} else if err == nil && !hasSignedIn && m.CanSignIn(ctx) {
			hasSignedIn, found = true, true
			if err = m.again(ctx, snap.Session); err == nil {
				snap, err = m.Reload(ctx, r.Snapshot)
			}
		}
		if err == nil && (!found || !r.Body.Resendable()) {
			m.remote.api.Log(slog.LevelInfo, "session refused", &r.Request, api.ResponseAttrs(&r.Request, resp)...)
			return resp, nil
		}
		if api.Discard(resp); err != nil {
			return nil, err
		}
		r.use(snap)
		m.remote.api.Log(slog.LevelDebug, "resending with a new session", &r.Request)
	}
}

// provesSession reports whether resp shows that Dynamic accepts the session that r
// carried, and not a cookie of the caller's.
func provesSession(r *Request, resp *http.Response) bool {
	return resp.StatusCode == http.StatusOK && r.Route.Is(api.ChecksSession) && !r.Caller.Cookie
}

// Latest is Reload after a 401. It waits for the reply to a refresh that is under way,
// and starts no sign-in.
func (m *Manager) Latest(ctx context.Context, refused Snapshot) (Snapshot, error) {
	snap, err := m.Reload(ctx, refused)
	if err == nil && sameSession(snap.Session, refused.Session) {
		return m.refresher.awaitReplacement(ctx, refused)
	}
	return snap, err
}

// replacement looks for a session to use in place of a refused one: a newer one in the
// store, the reply to a refresh, or the client's own JWT. It may return the refused one.
func (m *Manager) replacement(ctx context.Context, refused Snapshot) (Snapshot, error) {
	snap, err := m.Latest(ctx, refused)
	if err != nil || snap.Session.Bearer != refused.Session.Bearer {
		return snap, err
	}
	if err := m.admission.fallBack(ctx, *refused.stored); err != nil {
		return Snapshot{}, err
	}
	return m.Reload(ctx, refused)
}
