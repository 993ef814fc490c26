package api

import (
	"errors"
	"io"
	"net/http"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/retry"
)

// ErrBasePanicked marks the error of a request whose transport panicked.
var ErrBasePanicked = errors.New("a panic in Config.Base")

// guardedBase turns a panic in Config.Base into an error. A check, a refresh and a
// sign-out run on the client's own goroutines, where the app could not recover it.
type guardedBase struct{ base http.RoundTripper }

func (g guardedBase) RoundTrip(req *http.Request) (*http.Response, error) {
	returned := false
	resp, err := guard.Call("Config.Base", func() (*http.Response, error) {
		resp, err := g.base.RoundTrip(req)
		returned = true
		return resp, err
	})
	switch {
	case !returned:
		if req.Body != nil {
			_ = req.Body.Close()
		}
		return nil, retry.Permanent(errs.Mark(err, ErrBasePanicked))
	case err != nil:
		return nil, err
	case resp == nil:
		return nil, errors.New("Config.Base returned neither a response nor an error")
	}
	// The body of a 101 is a connection, which must keep its Write method.
	if resp.Body != nil && resp.Body != http.NoBody && resp.StatusCode != http.StatusSwitchingProtocols {
		resp.Body = guardedBody{resp.Body}
	}
	return resp, nil
}

// guardedBody does the same for a response's body, which is Config.Base's code too.
type guardedBody struct{ body io.ReadCloser }

const bodyName = "a response's body from Config.Base"

func (g guardedBody) Read(p []byte) (int, error) {
	return guard.Call(bodyName, func() (int, error) { return g.body.Read(p) })
}

func (g guardedBody) Close() error {
	_, err := guard.Call(bodyName, func() (any, error) { return nil, g.body.Close() })
	return err
}
