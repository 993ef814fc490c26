// Package api sends one request to a Dynamic environment. It knows the URL, the
// headers, the deadline, the pacing, which failures are safe to retry, and how to
// read a reply. It knows nothing of the store, and does not choose scopes.
package api

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"time"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/pace"
	"github.com/stepup-go/stepup/internal/retry"
)

// maxResends is how often a write that met a closing connection is sent again.
const maxResends = 2

// Config sets up a Client. Origin, Header, Pacer and the keys are optional.
type Config struct {
	Site                  Site
	Base                  http.RoundTripper
	Origin                string
	Header                http.Header
	Pacer                 *pace.Pacer
	DeviceKey, SessionKey *Key
	Logger                *slog.Logger
	Now                   func() time.Time
	// NewError turns a refusal into the error that callers see.
	NewError func(Refusal) error
}

// Client sends requests to one environment. It is safe for concurrent use.
type Client struct {
	Base  http.RoundTripper
	Clock Clock

	site       Site
	isPool     bool // Base is the default
	headers    headers
	pacing     pacing
	deviceKey  *Key
	sessionKey *Key
	log        *slog.Logger
	newError   func(Refusal) error
}

// New returns a client.
func New(cfg Config) *Client {
	_, isPool := cfg.Base.(*Pool)
	c := &Client{
		site: cfg.Site, Base: guardedBase{cfg.Base}, isPool: isPool, Clock: Clock{local: cfg.Now},
		headers:   headers{origin: cfg.Origin, extra: cfg.Header, sessionKey: cfg.SessionKey},
		pacing:    pacing{cfg.Pacer, cfg.Logger, cfg.NewError},
		deviceKey: cfg.DeviceKey, sessionKey: cfg.SessionKey, log: cfg.Logger, newError: cfg.NewError,
	}
	c.headers.cookie.Store(cfg.Site.host != dynamicHost)
	return c
}

// Locate reports whether req is for this environment, and if so where within it.
func (c *Client) Locate(req *http.Request) (area Area, path string, ours bool) {
	return c.site.locate(req)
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
			if r.typed && r.attempts > 0 {
				err = errs.Mark(err, errs.ErrNoReply)
			}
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
		var once retry.Once
		once.Watch(out)
		resp, err := c.roundTrip(r, out)
		stopped := errors.As(err, new(stoppedError))
		r.MayHaveRun = err == nil || !stopped && !once.NeverRan(err)
		switch {
		case err == nil:
			return resp, nil
		case r.MayHaveRun:
			logRequest(c.log, slog.LevelWarn, "outcome unknown", r)
			return nil, r.unknownOutcome(err)
		case stopped || resends == maxResends || !once.StaleConnection(err) || !r.Body.Resendable():
			return nil, err
		}
		logRequest(c.log, slog.LevelDebug, "resending a write that did not run", r)
	}
}

// prepare does all the waiting that comes before an attempt, and returns what to
// send. After a nil error the request has a place in the pacer.
func (c *Client) prepare(r *Request) (*http.Request, error) {
	if err := r.Context().Err(); err != nil {
		return nil, err
	}
	device, err := c.deviceHeaders(r)
	if err != nil {
		return nil, err
	}
	delayed, err := c.pacing.acquire(r)
	if err != nil {
		return nil, err
	}
	out, err := c.attempt(r, delayed || device != nil || r.attempts > 0)
	if err != nil {
		c.pacing.done(r, false)
		return nil, err
	}
	maps.Copy(out.Header, device)
	r.attempts++
	return out, nil
}

// attempt returns a copy of r with its credentials and its body. waited says that the
// session may have changed since r was given it.
func (c *Client) attempt(r *Request, waited bool) (out *http.Request, err error) {
	if r.Area == Backup {
		out, err = c.backupCopy(r)
	} else {
		if waited {
			err = r.reauthorize()
		}
		out = c.headers.copyOf(r)
	}
	if err != nil {
		return nil, err
	}
	if out.Body, err = r.Body.Next(); err != nil {
		return nil, fmt.Errorf("stepup: rewinding the request body: %w", err)
	}
	return out, nil
}

// roundTrip makes one attempt. The SDK's own calls get a deadline for it.
func (c *Client) roundTrip(r *Request, out *http.Request) (resp *http.Response, err error) {
	defer c.pacing.done(r, true)
	if c.log.Enabled(r.Context(), slog.LevelDebug) {
		defer func(start time.Time) { logAttempt(c.log, r, resp, time.Since(start)) }(time.Now())
	}
	base := c.Base
	if r.BeforeSend != nil {
		// It gets the caller's context, since the attempt's would trace its own requests too.
		base = lastCheck{base, c.isPool, func() error { return r.BeforeSend(r.Context()) }}
	}
	if r.typed {
		base = retry.Timed{Base: base}
	}
	resp, err = base.RoundTrip(out)
	if err == nil && r.Area != Backup {
		c.Clock.observe(resp, r.typed)
	}
	return resp, err
}

// rateLimited deals with a 429. It returns the wait, and whether to send r again after it.
func (c *Client) rateLimited(r *Request, resp *http.Response) (wait time.Duration, again bool) {
	wait, again = retry.ShouldWait(r.Context(), resp)
	lockOut := r.Failure.JudgesProof() // of one user, and not of this IP address
	if !lockOut {
		c.pacing.pause(r, wait)
	}
	if !again || lockOut || r.Route.Is(hasCode) || r.waits == retry.MaxWaits || !r.Body.Resendable() {
		logRequest(c.log, slog.LevelInfo, "rate limited", r, slog.Duration("wait", wait))
		return wait, false
	}
	r.waits++
	logRequest(c.log, slog.LevelInfo, "waiting out a rate limit", r, slog.Duration("wait", wait))
	return wait, true
}
