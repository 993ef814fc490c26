package stepup

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/stepup-go/stepup/internal/turn"
	"github.com/stepup-go/stepup/internal/wire"
)

// linked is one of the user's credentials.
type linked struct {
	Credential
	signsIn bool
}

func indexOf(user []linked, id string) int {
	return slices.IndexFunc(user, func(l linked) bool { return l.ID == id })
}

// profile remembers the user from the last reply that had one.
type profile struct {
	tickets  atomic.Uint64 // numbers calls as they begin
	fetching turn.Set
	failure  atomic.Pointer[error] // of the last fetch that failed

	mu    sync.Mutex
	login string
	from  uint64 // the ticket of the call that gave user
	user  []linked
}

func (p *profile) ticket() uint64 { return p.tickets.Add(1) }

// keep remembers w, unless a call that began later has already answered.
func (p *profile) keep(login string, ticket uint64, w *wire.User) []linked {
	if w == nil {
		return nil
	}
	user := make([]linked, len(w.Credentials))
	for i, cred := range w.Credentials {
		user[i] = linked{credentialFrom(cred), cred.SignInEnabled}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if ticket > p.from {
		p.login, p.from, p.user = login, ticket, user
	}
	return user
}

func (p *profile) forget() { p.keep("", p.ticket(), &wire.User{}) }

func (p *profile) recall(login string) ([]linked, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.user, p.login == login
}

// user returns the user's credentials: those it remembers if they are good
// enough, or else fresh ones. Concurrent callers share one request, and its
// failure, which may be a sign-in that the person declined.
func (c *Client) user(ctx context.Context, login string, enough func([]linked) bool) ([]linked, error) {
	if user, ok := c.profile.recall(login); ok && enough(user) {
		return user, nil
	}
	// The caller with the turn may be signing in, and so waiting for this prompt.
	if !c.nested(ctx) {
		before := c.profile.failure.Load()
		release, err := c.profile.fetching.Take(ctx, "user")
		if err != nil {
			return nil, err
		}
		defer release()
		if user, ok := c.profile.recall(login); ok && enough(user) {
			return user, nil
		}
		if failure := c.profile.failure.Load(); failure != before {
			return nil, *failure
		}
	}
	var user wire.User
	res, err := c.fetch(ctx, call{method: http.MethodGet, path: "users", login: login, out: &user})
	if err != nil {
		if ctx.Err() == nil && !errors.Is(err, errUserChanged) && !c.nested(ctx) {
			c.profile.failure.Store(&err)
		}
		return nil, err
	}
	return c.profile.keep(login, res.ticket, &user), nil
}
