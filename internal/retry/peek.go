package retry

import (
	"context"
	"io"
)

// Peek reads body until its end, the limit or the end of ctx. It returns what it
// read, and a body that yields everything from the start, errors included.
func Peek(ctx context.Context, body io.ReadCloser, limit int) (head []byte, whole io.ReadCloser) {
	rest := &resumed{ReadCloser: body}
	for len(head) < limit && rest.err == nil {
		// A read cannot be interrupted, so it runs apart and is picked up later.
		reading := make(chan chunk, 1)
		go func(buf []byte) {
			n, err := body.Read(buf)
			reading <- chunk{buf[:n], err}
		}(make([]byte, min(limit-len(head), 4<<10)))
		select {
		case c := <-reading:
			head, rest.err = append(head, c.data...), c.err
		case <-ctx.Done():
			rest.reading = reading
			return head, Prepend(head, rest)
		}
	}
	return head, Prepend(head, rest)
}

type chunk struct {
	data []byte
	err  error
}

// resumed is a body on which Peek has made, or is still making, a read.
type resumed struct {
	io.ReadCloser
	reading <-chan chunk
	chunk
}

func (r *resumed) Read(p []byte) (int, error) {
	if r.reading != nil {
		r.chunk, r.reading = <-r.reading, nil
	}
	switch {
	case len(r.data) > 0:
		n := copy(p, r.data)
		r.data = r.data[n:]
		return n, nil
	case r.err != nil:
		return 0, r.err
	}
	return r.ReadCloser.Read(p)
}
