package retry

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
)

// MaxBuffer is the size of the largest body that is buffered. A larger one is
// streamed, once.
const MaxBuffer = 1 << 20

// Body hands out a request's body for each attempt, and owns it until then.
type Body struct {
	unsent   io.ReadCloser
	again    func() (io.ReadCloser, error)
	streamed bool
}

// BodyOf takes over req's body, which it buffers if req cannot rewind it. On an error
// the body has been closed.
func BodyOf(req *http.Request) (Body, error) {
	switch {
	case req.Body == nil || req.Body == http.NoBody:
		return Body{}, nil
	case req.GetBody != nil:
		return Body{unsent: req.Body, again: req.GetBody}, nil
	case req.ContentLength > MaxBuffer:
		return Body{unsent: req.Body, streamed: true}, nil
	}
	return buffer(req.Context(), req.Body)
}

func buffer(ctx context.Context, body io.ReadCloser) (Body, error) {
	// Closing is the only way to interrupt a read from a pipe.
	stop := context.AfterFunc(ctx, func() { _ = body.Close() })
	head, err := io.ReadAll(io.LimitReader(body, MaxBuffer+1))
	if !stop() {
		return Body{}, ctx.Err()
	}
	if err == nil && len(head) > MaxBuffer {
		return Body{unsent: Prepend(head, body), streamed: true}, nil
	}
	_ = body.Close()
	if err != nil {
		return Body{}, fmt.Errorf("reading the request body: %w", err)
	}
	again := func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(head)), nil }
	return Body{again: again}, nil
}

// Prepend returns a body that yields head and then the rest, and closes the rest.
func Prepend(head []byte, rest io.ReadCloser) io.ReadCloser {
	return struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(head), rest), rest}
}

// Copy returns the body without using up an attempt. The body must be Resendable.
func (b *Body) Copy() (io.ReadCloser, error) {
	if b.again == nil {
		return http.NoBody, nil
	}
	return b.again()
}

// Resendable reports whether Next may be called more than once.
func (b *Body) Resendable() bool { return !b.streamed }

// Next returns the body for one attempt, or nil if the request has none.
func (b *Body) Next() (io.ReadCloser, error) {
	if body := b.unsent; body != nil || b.again == nil {
		b.unsent = nil
		return body, nil
	}
	return b.again()
}

// Close closes the body if no attempt took it.
func (b *Body) Close() {
	if b.unsent != nil {
		_ = b.unsent.Close()
		b.unsent = nil
	}
}
