package api

import (
	"context"
	"net/http"
	"net/http/httptrace"
)

// stoppedError is the error of a lastCheck. Its request was not sent.
type stoppedError struct{ error }

func (e stoppedError) Unwrap() error { return e.error }

// lastCheck is a transport that runs check as late as it can, and sends nothing if that
// fails. A dial and a handshake can take seconds, so over a Pool the moment is when the
// request has its connection. Another base may never say when that is.
type lastCheck struct {
	base   http.RoundTripper
	isPool bool
	check  func() error
}

func (l lastCheck) RoundTrip(req *http.Request) (*http.Response, error) {
	if !l.isPool {
		if err := l.check(); err != nil {
			_ = req.Body.Close()
			return nil, stoppedError{err}
		}
		return l.base.RoundTrip(req)
	}
	// The attempt's own context ends with its response, and releases this one.
	ctx, stop := context.WithCancelCause(req.Context())
	var failure error // net/http calls GotConn on this goroutine, before it writes
	trace := &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		if failure = l.check(); failure == nil {
			return
		}
		// HTTP/2 writes nothing for a cancelled request. HTTP/1 may, and has no other user.
		if stop(failure); !isHTTP2(info.Conn) {
			_ = info.Conn.Close()
		}
	}}
	resp, err := l.base.RoundTrip(req.WithContext(httptrace.WithClientTrace(ctx, trace)))
	if failure != nil && err != nil {
		return nil, stoppedError{failure}
	}
	return resp, err
}
