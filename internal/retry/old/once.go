package retry

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
)

// Forbid stops net/http from resending req by itself. It does so when a reused
// HTTP/1 connection fails under a read or a request with an idempotency key,
// and when an HTTP/2 server resets the stream of any request. It cannot resend
// a body that it cannot rewind, so a request without one gets an empty one.
func Forbid(req *http.Request) {
	req.GetBody = nil
	if req.Body == nil || req.Body == http.NoBody {
		req.Body = io.NopCloser(strings.NewReader(""))
	}
}

// NeverLeft reports whether err proves that no part of the request was sent.
func NeverLeft(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok && (op.Op == "dial" || op.Op == "proxyconnect") {
		return true
	}
	var untrusted *tls.CertificateVerificationError
	return errors.As(err, &untrusted)
}
