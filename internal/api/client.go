// Package api sends one request to a Dynamic environment. It knows the URL, the
// headers, the deadline, the pacing, which failures are safe to retry, and how to
// read a reply. It knows nothing of the store, and does not choose scopes.
package api

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"time"
	"unique"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/pace"
	"github.com/stepup-go/stepup/internal/retry"
)

// maxResends is how often a write that met a closing connection is sent again.
const maxResends = 2

// ErrNoPlace marks the error of a request that the pacer could not send in time.
var ErrNoPlace = errors.New("the pacer has no place")

// Config sets up a Client. Origin, Header, Pacer and DeviceKey are optional.
type Config struct {
	Site      Site
	Base      http.RoundTripper
	Origin    string
	Header    http.Header
	Pacer     *pace.Pacer
	DeviceKey crypto.Signer
	Logger    *slog.Logger
	Now       func() time.Time
	// NewError turns a refusal into the error that callers see.
	NewError func(Refusal) error
}

// Client sends requests to one environment. It is safe for concurrent use.
type Client struct {
	Base  http.RoundTripper
	Clock Clock

	site      unique.Handle[Site] // one copy serves all the clients of an environment
	headers   headers
	pacer     *pace.Pacer
	deviceKey crypto.Signer
	log       *slog.Logger
	newError  func(Refusal) error
}

// New returns a client.
func New(cfg Config) *Client {
	c := &Client{
		site: unique.Make(cfg.Site), Base: cfg.Base, Clock: Clock{local: cfg.Now},
		headers: headers{origin: cfg.Origin, extra: cfg.Header},
		pacer:   cfg.Pacer, deviceKey: cfg.DeviceKey, log: cfg.Logger, newError: cfg.NewError,
	}
	c.headers.cookie.Store(cfg.Site.host != dynamicHost)
	return c
}

// Locate reports whether req is for this environment, and if so where within it.
func (c *Client) Locate(req *http.Request) (area Area, path string, ours bool) {
	site := c.site.Value()
	return site.locate(req)
}

// Send sends r, and sends it again where that is safe: a read after a connection
// error or a 5xx, a write that surely did not run, and either after a short 429.
// It returns the last response, whatever its status.
func (c *Client) Send(r *Request) (*http.Response, error) {
	for {
		send := c.write
		if r.repeatable() {
			send = c.read
		}
		resp, err := send(r)
		if err != nil {
			return nil, err
		}
		resp.Request = r.HTTP // not the copy, which holds the tokens
		r.judgeRefusal(resp)
		if resp.StatusCode != http.StatusTooManyRequests {
			return resp, nil
		}
		wait, ok := c.rateLimited(r, resp)
		if !ok {
			return resp, nil
		}
		Discard(resp)
		if err := retry.Sleep(r.Context(), wait); err != nil {
			return nil, err
		}
	}
}

func (c *Client) read(r *Request) (*http.Response, error) {
	return retry.Read(r.HTTP, func() (*http.Response, error) {
		out, err := c.prepare(r)
		if err != nil {
			return nil, retry.Permanent(err)
		}
		return c.roundTrip(r, out)
	})
}

func (c *Client) write(r *Request) (*http.Response, error) {
	for resends := 0; ; resends++ {
		out, err := c.prepare(r)
		if err != nil {
			return nil, err
		}
		out.once.Watch(&out.Request)
		resp, err := c.roundTrip(r, out)
		r.MayHaveRun = err == nil || !out.once.NeverRan(err)
		switch {
		case err == nil:
			return resp, nil
		case r.MayHaveRun:
			logRequest(c.log, slog.LevelWarn, "outcome unknown", r)
			return nil, fmt.Errorf("%w: %w", err, errs.ErrOutcomeUnknown)
		case resends == maxResends || !out.once.StaleConnection(err) || !r.Body.Resendable():
			return nil, err
		}
		logRequest(c.log, slog.LevelDebug, "resending a write that did not run", r)
	}
}

// prepare does all the waiting that comes before an attempt, and returns what to
// send. After a nil error the request has a place in the pacer.
func (c *Client) prepare(r *Request) (*outgoing, error) {
	ctx := r.Context()
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	device, err := c.deviceHeaders(r)
	if err != nil {
		return nil, err
	}
	delayed := false
	if c.paces(r) {
		if delayed, err = c.pacer.Acquire(ctx, retry.Deadline(ctx), r.Places); err != nil {
			return nil, c.pacerError(ctx, err)
		}
	}
	if r.Authorizer != nil && (delayed || device != nil || r.attempts > 0) {
		err = r.Authorizer.Reauthorize(ctx)
	}
	out := c.headers.copyOf(r)
	if err == nil {
		if out.Body, err = r.Body.Next(); err != nil {
			err = fmt.Errorf("stepup: rewinding the request body: %w", err)
		}
	}
	if err != nil {
		if c.paces(r) {
			c.pacer.Done(false)
		}
		return nil, err
	}
	if device != nil {
		maps.Copy(out.Header, device)
	}
	r.attempts++
	return out, nil
}

// roundTrip makes one attempt. The SDK's own calls get a deadline for it.
func (c *Client) roundTrip(r *Request, out *outgoing) (resp *http.Response, err error) {
	if c.paces(r) {
		defer c.pacer.Done(true)
	}
	if c.log.Enabled(r.Context(), slog.LevelDebug) {
		defer func(start time.Time) { logAttempt(c.log, r, resp, time.Since(start)) }(time.Now())
	}
	if r.typed {
		resp, err = retry.Timed{Base: c.Base}.RoundTrip(&out.Request)
	} else {
		resp, err = c.Base.RoundTrip(&out.Request)
	}
	if err == nil {
		c.Clock.observe(resp, r.typed)
	}
	return resp, err
}

// codeRoutes send or verify a code when written to. A 429 from one of them is
// not waited out: the code would be stale, or the person locked out for longer.
var codeRoutes = []string{
	"emailVerifications/*", "smsVerifications/*", "users/mfa/auth/*",
	"users/mfa/register/totp", "users/mfa/totp", "users",
}

// rateLimited deals with a 429. It returns the wait, and whether to send r again after it.
func (c *Client) rateLimited(r *Request, resp *http.Response) (wait time.Duration, again bool) {
	wait, again = retry.ShouldWait(r.Context(), resp)
	lockOut := r.Failure.JudgesProof() // of one user, and not of this IP address
	if c.paces(r) && !lockOut {
		c.pacer.Pause(min(max(wait, time.Second), maxPause))
	}
	hasCode := !retry.IsRead(r.HTTP.Method) && MatchAny(codeRoutes, r.Path)
	if !again || lockOut || hasCode || r.waits == retry.MaxWaits || !r.Body.Resendable() {
		logRequest(c.log, slog.LevelInfo, "rate limited", r, slog.Duration("wait", wait))
		return wait, false
	}
	r.waits++
	logRequest(c.log, slog.LevelInfo, "waiting out a rate limit", r, slog.Duration("wait", wait))
	return wait, true
}

// maxPause is Dynamic's longest window. One absurd Retry-After must not stop a
// whole server for longer.
const maxPause = 5 * time.Minute

func (c *Client) paces(r *Request) bool { return c.pacer != nil && r.Area == SDK }

// Reserve holds places in the pacer for requests that are soon to be made. It
// returns nil if there is no pacer.
func (c *Client) Reserve(ctx context.Context, requests int) (*pace.Reservation, error) {
	places, err := c.pacer.Reserve(ctx, retry.Deadline(ctx), requests)
	return places, c.pacerError(ctx, err)
}

func (c *Client) pacerError(ctx context.Context, err error) error {
	late, ok := errors.AsType[*pace.DeadlineError](err)
	if !ok {
		return err
	}
	c.log.InfoContext(ctx, "pacer cannot meet the deadline", "wait", late.Wait)
	return errs.Mark(c.newError(Refusal{
		Status: http.StatusTooManyRequests, Kind: errs.ErrRateLimited,
		Message:    "from Config.Pacer, and not from Dynamic: the request could not be sent before its deadline",
		RetryAfter: late.Wait.Truncate(time.Second) + time.Second,
	}), ErrNoPlace)
}
