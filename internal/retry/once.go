package retry

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"slices"
	"strings"
	"sync/atomic"
)

// Once watches one attempt at a request that must not run twice, so that a
// failure can be told to have come before the server could act.
type Once struct {
	trace       httptrace.ClientTrace
	wantedConn  atomic.Bool
	conns       atomic.Int32 // more than one if the base transport retries, or sends requests of its own
	writeFailed atomic.Bool
	body        watchedBody
}

// Watch changes req, which must be the sender's own copy, so that net/http
// cannot resend it and o sees how far it gets.
//
// net/http resends by itself when a reused HTTP/1 connection fails under a read
// or under a request with an idempotency key, and when an HTTP/2 server resets
// any stream with a protocol error. It cannot resend a body that it cannot
// rewind, so a request without a body gets an empty one.
func (o *Once) Watch(req *http.Request) {
	o.trace.GetConn = func(string) { o.wantedConn.Store(true) }
	o.trace.GotConn = func(httptrace.GotConnInfo) { o.conns.Add(1) }
	o.trace.WroteRequest = func(info httptrace.WroteRequestInfo) { o.writeFailed.Store(isWriteError(info.Err)) }
	*req = *req.WithContext(httptrace.WithClientTrace(req.Context(), &o.trace))
	if o.body.ReadCloser = req.Body; req.Body == nil {
		o.body.ReadCloser = http.NoBody
	}
	req.Body, req.GetBody = &o.body, nil
}

// NeverRan reports whether err, the attempt's error, proves that the server did
// not act on the request.
func (o *Once) NeverRan(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok && (op.Op == "dial" || op.Op == "proxyconnect") {
		return true
	}
	var untrusted *tls.CertificateVerificationError
	neverConnected := o.wantedConn.Load() && o.conns.Load() == 0
	return neverConnected || errors.As(err, &untrusted) || o.StaleConnection(err) ||
		says(err, "net/http: invalid header field", "net/http: invalid method")
}

// StaleConnection reports whether the request met a connection that was closing,
// and did not run. Another attempt is safe, and likely to work.
func (o *Once) StaleConnection(err error) bool {
	// HTTP/2 promises that the server has not processed a stream which it refused,
	// or which is past the last one that its GOAWAY names.
	if says(err, "received Server's graceful shutdown GOAWAY", "REFUSED_STREAM") {
		return true
	}
	// When an HTTP/1 write fails, net/http closes the connection, which fails its
	// read too. It may return either error, but the trace has seen the write's.
	traced := o.writeFailed.Load() && o.conns.Load() == 1
	// HTTP/1 sends the headers before it reads such a body. If the connection
	// failed and the body is unread, not even the headers were sent whole.
	unwritable := traced || isWriteError(err) || says(err, "server closed idle connection")
	return unwritable && o.conns.Load() > 0 && !o.body.read.Load()
}

func isWriteError(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "write"
}

// says matches errors that net/http does not export.
func says(err error, texts ...string) bool {
	return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(err.Error(), text) })
}

type watchedBody struct {
	io.ReadCloser
	read atomic.Bool
}

func (b *watchedBody) Read(p []byte) (int, error) {
	b.read.Store(true)
	return b.ReadCloser.Read(p)
}
