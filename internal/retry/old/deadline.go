package retry

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"time"
)

// Timeout bounds one attempt, from sending the request to reading its reply.
const Timeout = 30 * time.Second

var errTimeout = fmt.Errorf("no reply within %v: %w", Timeout, context.DeadlineExceeded)

// Timed is a transport that gives each attempt its own Timeout, so that the
// time between attempts, at a prompt for one, counts against nothing.
type Timed struct{ Base http.RoundTripper }

// RoundTrip implements http.RoundTripper.
func (t Timed) RoundTrip(req *http.Request) (*http.Response, error) {
	parent := req.Context()
	// The attempt follows its parent through a callback, which Detach can undo.
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(parent))
	body := &timedBody{
		ctx:      ctx,
		cancel:   cancel,
		timer:    time.AfterFunc(Timeout, func() { cancel(errTimeout) }),
		unfollow: context.AfterFunc(parent, func() { cancel(parent.Err()) }),
	}
	resp, err := t.Base.RoundTrip(req.WithContext(ctx))
	if err != nil {
		err = body.explain(err)
		body.end()
		return nil, err
	}
	if body.ReadCloser = resp.Body; resp.Body == nil {
		body.ReadCloser = http.NoBody
	}
	resp.Body = body
	return resp, nil
}

// Detach frees the body of a Timed response from its deadline and from its
// request's context. It then lives until it is closed.
func Detach(body io.ReadCloser) {
	if b, ok := body.(*timedBody); ok {
		b.detach()
	}
}

type timedBody struct {
	io.ReadCloser
	ctx      context.Context
	cancel   context.CancelCauseFunc
	timer    *time.Timer
	unfollow func() bool
}

func (b *timedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // io.Reader returns EOF bare
		err = b.explain(err)
	}
	return n, err
}

func (b *timedBody) Close() error {
	defer b.end()
	return b.ReadCloser.Close()
}

func (b *timedBody) explain(err error) error {
	if b.ctx.Err() != nil {
		return context.Cause(b.ctx)
	}
	return err
}

func (b *timedBody) detach() {
	b.timer.Stop()
	b.unfollow()
}

func (b *timedBody) end() {
	b.detach()
	b.cancel(nil)
}
