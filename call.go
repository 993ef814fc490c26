package stepup

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/internal/wire"
)

// sendFunc delivers one of the SDK's own requests. about is for a step-up, if one is needed.
type sendFunc func(r *session.Request, about subject) (*http.Response, error)

// caller makes the SDK's own calls for the signed-in user, and keeps what their
// replies bring. A client has two. The check and a step-up's proof are never gated,
// so theirs sends past the transport. The other sends through it.
type caller struct {
	api      *api.Client
	sessions *session.Manager
	cache    *userCache
	log      *slog.Logger
	send     sendFunc // transport.sendCall if it is gated, and else session.Manager.Send
}

// open sends a call, and returns its reply if that is a success, with the snapshot
// that it was last sent with.
func (c *caller) open(ctx context.Context, snap session.Snapshot, call api.Call, about subject) (*api.Reply, session.Snapshot, error) {
	r := &session.Request{Snapshot: snap}
	var sendErr error
	reply, err := c.api.Open(ctx, call, &r.Request, func() (resp *http.Response, _ error) {
		if snap.Session != nil {
			r.Snapshot, sendErr = c.sessions.Continue(ctx, snap)
		}
		if sendErr == nil {
			resp, sendErr = c.send(r, about)
		}
		return resp, sendErr
	})
	if errors.Is(sendErr, ErrStepUpRequired) || errors.As(sendErr, new(promptError)) {
		err = sendErr // it names its operation, which says more than the route
	}
	return reply, r.Snapshot, err
}

// fetch sends a call and reads its reply. It keeps the user in it, but not the session.
func (c *caller) fetch(ctx context.Context, snap session.Snapshot, call api.Call, about subject) (api.Result, session.Snapshot, error) {
	ticket := c.cache.ticket()
	reply, snap, err := c.open(ctx, snap, call, about)
	if err != nil {
		return api.Result{}, snap, err
	}
	res, err := reply.Result(call.Out)
	if user, isUser := call.Out.(*wire.User); isUser && err == nil {
		c.cache.keep(snap.SignInID(), ticket, user)
	} else if res.User != nil && res.User.ID == snap.User() {
		c.cache.keep(snap.SignInID(), ticket, res.User)
	}
	return res, snap, err
}

// do is fetch that also keeps the session in the reply.
func (c *caller) do(ctx context.Context, snap session.Snapshot, call api.Call, about subject) error {
	res, snap, err := c.fetch(ctx, snap, call, about)
	if err != nil {
		return err
	}
	// The server has done the work, so a failure here does not fail the call.
	if err := c.sessions.SaveReply(ctx, snap, res, nil); err != nil {
		c.log.WarnContext(ctx, "session in a reply not kept", "user", snap.User(), "error", err)
	}
	return nil
}

// userCache remembers the user's credentials from the last reply that had them.
type userCache struct {
	tickets atomic.Uint64 // numbers calls as they begin
	fetches queue.Queue[userCredentials]

	mu       sync.Mutex
	signInID string
	from     uint64          // the ticket of the call that gave creds
	creds    userCredentials // replaced whole, and never changed
}

func (u *userCache) ticket() uint64 { return u.tickets.Add(1) }

// keep remembers user, unless a call that began later has already answered.
func (u *userCache) keep(signInID string, ticket uint64, user *wire.User) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if ticket > u.from {
		u.signInID, u.from, u.creds = signInID, ticket, credentialsOf(user)
	}
}

func (u *userCache) forget() { u.keep("", u.ticket(), new(wire.User)) }

func (u *userCache) get(signInID string) (creds userCredentials, from uint64, ok bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.creds, u.from, u.signInID == signInID && signInID != ""
}

// credentials returns the user's credentials: the remembered ones if enough says
// that they will do, and otherwise fresh ones. With a nil enough they are always
// fresh. Concurrent callers share one request, and its failure, which may be a
// sign-in that the person declined.
func (c *caller) credentials(ctx context.Context, snap session.Snapshot, enough func(userCredentials) bool) (userCredentials, error) {
	asked := c.cache.ticket()
	get := func(ctx context.Context) (userCredentials, error) {
		if creds, from, ok := c.cache.get(snap.SignInID()); ok && (from > asked || enough != nil && enough(creds)) {
			return creds, nil
		}
		var user wire.User
		_, _, err := c.fetch(ctx, snap, api.Call{Method: http.MethodGet, Path: "users", Out: &user}, subject{})
		return credentialsOf(&user), err
	}
	creds, _, ok := c.cache.get(snap.SignInID())
	switch {
	case ok && enough != nil && enough(creds):
		return creds, nil
	case c.sessions.Nested(ctx): // the first in line may be signing in, and so waiting for this prompt
		return get(ctx)
	}
	deadline := retry.Deadline(ctx)
	return c.cache.fetches.Wait(ctx, queue.Job[userCredentials]{
		Group: snap.SignInID(),
		Run: func(ctx context.Context, finish func(queue.Outcome[userCredentials]) bool) {
			creds, err := get(retry.WithSoftDeadline(ctx, deadline))
			finish(queue.Outcome[userCredentials]{Value: creds, Err: err, OwnerOnly: err == nil || isOwnDeadline(err, deadline)})
		},
	})
}

// factorList is a user's second factors, the default first.
type factorList struct {
	factors []Credential
	// hasMFA is false if there are none, or only passkeys that are a way to sign in.
	hasMFA bool
}

// listFactors reads the factors through do, which says whose they are.
func listFactors(confirmedOnly bool, do func(api.Call) error) (factorList, error) {
	var listed wire.Factors
	path := "users/mfa/methods?verifiedOnly=false"
	if confirmedOnly {
		path = "users/mfa/methods?verifiedOnly=true"
	}
	if err := do(api.Call{Method: http.MethodGet, Path: path, Out: &listed}); err != nil {
		return factorList{}, err
	}
	var factors []Credential
	for _, device := range listed.Devices {
		cred := Credential{ID: device.ID, Kind: Kind(device.Type), Alias: device.Alias}
		if !cred.isFactor() {
			cred.Kind = kindOtherDevice
		}
		if device.Default {
			factors = slices.Insert(factors, 0, cred)
		} else {
			factors = append(factors, cred)
		}
	}
	for _, passkey := range listed.Passkeys {
		factors = append(factors, Credential{ID: passkey.ID, Kind: KindPasskey, Alias: passkey.Alias})
	}
	return factorList{factors, len(factors) > 0 && (listed.HasMFA == nil || *listed.HasMFA)}, nil
}

func (c *caller) factors(ctx context.Context, snap session.Snapshot, confirmedOnly bool) (factorList, error) {
	return listFactors(confirmedOnly, func(call api.Call) error { return c.do(ctx, snap, call, subject{}) })
}
