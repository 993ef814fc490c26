package retry_test

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"strings"
	"syscall"
	"testing"

	"github.com/stepup-go/stepup/internal/retry"
)

func TestReadErrorCountsAsNeverRanOnlyAfterAFailedHeaderWrite(t *testing.T) {
	writeErr := &net.OpError{Op: "write", Err: syscall.EPIPE}
	for name, test := range map[string]struct {
		writes   []error // the result of each request that the base transport wrote
		bodyRead bool
		neverRan bool
	}{
		"the headers were not written":     {[]error{writeErr}, false, true},
		"the body was not written":         {[]error{writeErr}, true, false},
		"the headers alone were written":   {[]error{nil}, false, false},
		"the failure was not a write's":    {[]error{io.EOF}, false, false},
		"a second try was written":         {[]error{writeErr, nil}, false, false},
		"a second request was not written": {[]error{nil, writeErr}, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			var once retry.Once
			req := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", strings.NewReader("{}"))
			once.Watch(req)
			trace := httptrace.ContextClientTrace(req.Context())
			for _, err := range test.writes {
				trace.GetConn("")
				trace.GotConn(httptrace.GotConnInfo{})
				trace.WroteRequest(httptrace.WroteRequestInfo{Err: err})
			}
			if test.bodyRead {
				_, _ = io.Copy(io.Discard, req.Body)
			}
			if got := once.NeverRan(&net.OpError{Op: "read", Err: net.ErrClosed}); got != test.neverRan {
				t.Errorf("NeverRan is %v, want %v", got, test.neverRan)
			}
		})
	}
}
