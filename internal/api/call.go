package api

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

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/pace"
)

// Call is one of the SDK's own requests. It takes the same path as a raw request,
// but has a deadline, follows no redirect, and has its reply read.
type Call struct {
	Method, Path string
	Area         Area
	Header       http.Header
	// In and Out are JSON bodies, or nil.
	In, Out any
	// Secrets is what In and Header hold that an error must not repeat.
	Secrets []string
	// The rest is as in a Request.
	Bearer, User string
	Places       *pace.Reservation
	BeforeSend   func(context.Context) error
}

// Do sends a call with the session that it names, if any, and reads its reply.
func (c *Client) Do(ctx context.Context, call Call) (Result, error) {
	var r Request
	reply, err := c.Open(ctx, call, &r, func() (*http.Response, error) { return c.Send(&r) })
	if err != nil {
		return Result{}, err
	}
	return reply.Result(call.Out)
}

// Open makes r the request for call, has send deliver it, and returns the reply
// if that is a success. The caller reads the reply or closes it.
func (c *Client) Open(ctx context.Context, call Call, r *Request, send func() (*http.Response, error)) (*Reply, error) {
	reply := &Reply{request: r, step: call.Method + " " + call.Path, secrets: slices.Clip(call.Secrets), client: c}
	if err := c.build(ctx, call, r); err != nil {
		return nil, reply.Wrap(err)
	}
	defer r.Body.Close()
	var err error
	if reply.Response, err = send(); err != nil { //nolint:bodyclose // the Reply owns it
		return nil, reply.Wrap(err)
	}
	reply.secrets = append(reply.secrets, r.secrets...)
	for _, values := range c.headers.extra {
		reply.secrets = append(reply.secrets, values...) // one may be a gateway's key
	}
	if reply.StatusCode/100 != 2 {
		return nil, reply.Wrap(reply.refusal())
	}
	return reply, nil
}

func (c *Client) build(ctx context.Context, call Call, r *Request) error {
	body, err := c.encode(call)
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, call.Method, c.site.url(call.Area, call.Path), body)
	if err != nil {
		return errs.Mark(err, errs.ErrInvalidInput)
	}
	area, path, ours := Backup, call.Path, !mayEscape(call.Path)
	if call.Area != Backup {
		area, path, ours = c.site.locate(req)
	}
	if !ours {
		return errs.Invalid("the path is outside the environment")
	}
	req.Header.Set("Accept", "application/json")
	req.Header.Set(headerRequestID, rand.Text())
	if body != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	maps.Copy(req.Header, call.Header)
	r.typed, r.Bearer, r.User = true, call.Bearer, call.User
	r.Places, r.BeforeSend = call.Places, call.BeforeSend
	return r.Open(req, area, path)
}

// encode returns the body of a call, or nil if it has none.
func (c *Client) encode(call Call) (io.Reader, error) {
	if call.In == nil {
		return nil, nil
	}
	encoded, err := json.Marshal(call.In)
	if route, _ := findRoute(call.Area, call.Method, call.Path); err == nil && route.Is(SignsIn) {
		encoded, err = c.sessionKey.bind(encoded)
	}
	switch {
	case err != nil:
		return nil, errs.Invalid("the request cannot be written as JSON")
	case len(encoded) > maxBody:
		return nil, errs.Invalid("the request is over the limit of 4 MiB")
	}
	return bytes.NewReader(encoded), nil
}

// IsForPerson reports whether err is a mistake that a person can correct, to whom its
// route and status are noise.
func IsForPerson(err error) bool {
	return slices.ContainsFunc(
		[]error{errs.ErrInvalidCode, errs.ErrProofExpired, errs.ErrConflict},
		func(sentinel error) bool { return errors.Is(err, sentinel) })
}

// IsPast reports whether a Unix time has passed on the server's clock. If the local
// clock says so, and the server's has yet to be seen, it looks at that first.
func (c *Client) IsPast(ctx context.Context, unix int64) bool {
	if c.Clock.Now().Unix() >= unix && !c.Clock.known() {
		_, _ = c.Do(ctx, Call{Method: http.MethodGet, Path: "nonce"}) // only its Date matters
	}
	return c.Clock.Now().Unix() >= unix
}
