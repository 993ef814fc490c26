package stepup

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"

	retry "github.com/stepup-go/stepup/internal/retry/old"
	"github.com/stepup-go/stepup/internal/wire"
)

// call is one of the client's own requests. It takes the same path as a raw
// request, but has a deadline, follows no redirect, and has its reply read.
type call struct {
	method, path string
	area         area
	header       http.Header
	in, out      any // JSON bodies, or nil

	op      Operation // if set, replaces the route's own description
	login   string    // if set, the call fails unless this user is still signed in
	pinned  bool      // send as, which may be nil, instead of the store's session
	as      *session
	secrets []string // what in and header hold that an error must not repeat
}

func (k *call) wrap(err error) error {
	if _, described := err.(*ChallengeError); described { //nolint:errorlint // only this call's own
		return err
	}
	return stepError{k.method + " " + k.path, err}
}

// open sends k, and returns its reply if that is a success.
func (c *Client) open(ctx context.Context, k *call) (reply, error) {
	var body io.Reader
	if k.in != nil {
		encoded, err := json.Marshal(k.in)
		if err != nil {
			return reply{}, k.wrap(errors.New("the request cannot be written as JSON"))
		}
		body = bytes.NewReader(encoded)
	}
	req, err := http.NewRequestWithContext(ctx, k.method, c.site.url(k.area, k.path), body)
	if err != nil {
		return reply{}, k.wrap(err)
	}
	area, path, ours := c.site.locate(req)
	if !ours {
		return reply{}, k.wrap(errors.New("the path is outside the environment"))
	}
	req.Header.Set("Accept", "application/json")
	req.Header.Set(headerRequestID, rand.Text())
	if body != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	maps.Copy(req.Header, k.header)

	x := exchange{
		c: c, req: req, base: retry.Timed{Base: c.cfg.Base}, area: area, path: path,
		op: k.op, login: k.login, pinned: k.pinned, session: k.as,
	}
	resp, err := x.run() //nolint:bodyclose // reply.read and reply.refusal close it
	if err != nil {
		return reply{}, k.wrap(err)
	}
	c.clock.read(resp, c.cfg.Now())
	r := reply{Response: resp, secrets: slices.Clip(k.secrets)}
	for _, values := range c.cfg.Header {
		r.secrets = append(r.secrets, values...) // one may be a gateway's key
	}
	if !x.given.authorized {
		r.sent = x.session
	}
	if resp.StatusCode/100 != 2 {
		return reply{}, k.wrap(r.refusal())
	}
	return r, nil
}

// result is what a call's reply holds beside its own fields.
type result struct {
	wire.Verified
	sent   *session
	date   string // the reply's Date header
	ticket uint64 // when the call began, in the profile's order
}

// fetch sends k and decodes its reply, adopting nothing.
func (c *Client) fetch(ctx context.Context, k call) (result, error) {
	ticket := c.profile.ticket()
	r, err := c.open(ctx, &k)
	if err != nil {
		return result{}, err
	}
	body, err := r.read()
	if err == nil && k.out != nil {
		err = r.decode(body, k.out)
	}
	if err != nil {
		return result{}, k.wrap(err)
	}
	res := result{sent: r.sent, date: r.Header.Get("Date"), ticket: ticket}
	_ = json.Unmarshal(body, &res.Verified) // most replies have none of these fields
	return res, nil
}

// do sends k, and adopts the session and the user in its reply.
func (c *Client) do(ctx context.Context, k call) error {
	res, err := c.fetch(ctx, k)
	if err != nil || k.pinned {
		return err
	}
	// The server has done the work, so a failure here does not fail the call.
	if err := c.adopt(ctx, res, nil); err != nil {
		c.cfg.Logger.WarnContext(ctx, "the session in a reply was not kept", "error", err)
	}
	return nil
}

// doAsUser is do for a call that makes no sense without a session.
func (c *Client) doAsUser(ctx context.Context, k call) error {
	held, err := c.signedIn(ctx)
	if err != nil {
		return err
	}
	k.login = held.Login
	return c.do(ctx, k)
}
