package reauth

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// callback is a loopback server that waits for one social flow to come back.
type callback struct {
	url      string
	result   atomic.Pointer[url.URL] // of the first request with the right state
	answered chan struct{}           // closed once that request has its page
	close    func()                  // returns once the port is free
}

// listen serves until the callback is closed or ctx ends.
func listen(ctx context.Context, state string) (*callback, error) {
	listeners, port, err := listenLocalhost()
	if err != nil {
		return nil, fmt.Errorf("reauth: listening for the provider's callback (SocialConfig.Poll needs no port): %w", err)
	}
	c := &callback{url: "http://localhost:" + port + "/callback", answered: make(chan struct{})}
	markAnswered := sync.OnceFunc(func() { close(c.answered) })
	server := &http.Server{
		ReadHeaderTimeout: 10 * time.Second,
		ErrorLog:          log.New(io.Discard, "", 0),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			// Any page or program on this machine can reach the port, so a
			// request without the state changes nothing.
			if r.URL.Path != "/callback" || !hasState(r.URL.Query(), state) {
				http.NotFound(w, r)
				return
			}
			const page = "You can close this tab and go back to the program.\n"
			w.Header().Set("Content-Type", "text/plain; charset=utf-8")
			w.Header().Set("Content-Length", strconv.Itoa(len(page)))
			w.Header().Set("Cache-Control", "no-store")
			// Keep the result first. Once the browser has the page it may exit,
			// and Open may then fail, which must not lose the result.
			c.result.CompareAndSwap(nil, r.URL)
			_, _ = io.WriteString(w, page)
			_ = http.NewResponseController(w).Flush()
			markAnswered()
		}),
	}
	var serving sync.WaitGroup
	for _, l := range listeners {
		serving.Go(func() { _ = server.Serve(l) })
	}
	shut := sync.OnceFunc(func() {
		_ = server.Close()
		serving.Wait()
	})
	stop := context.AfterFunc(ctx, shut)
	c.close = func() { stop(); shut() }
	return c, nil
}

// listenLocalhost takes one port on every address that localhost may resolve
// to, so that the browser cannot hand the code to another program.
func listenLocalhost() (listeners []net.Listener, port string, err error) {
	v6, err := net.Listen("tcp", "[::1]:0")
	if err != nil { // the machine has no IPv6
		v4, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, "", err
		}
		return []net.Listener{v4}, portOf(v4), nil
	}
	for tries := 1; ; tries++ {
		v4, err := net.Listen("tcp", "127.0.0.1:"+portOf(v6))
		if err == nil {
			return []net.Listener{v4, v6}, portOf(v6), nil
		}
		if _ = v6.Close(); tries == 10 {
			return nil, "", err
		}
		if v6, err = net.Listen("tcp", "[::1]:0"); err != nil {
			return nil, "", err
		}
	}
}

func portOf(l net.Listener) string { return strconv.Itoa(l.Addr().(*net.TCPAddr).Port) }

func (c *callback) wait(ctx context.Context) (string, error) {
	select {
	case <-c.answered:
	case <-ctx.Done():
	}
	if result := c.result.Load(); result != nil {
		return result.String(), nil
	}
	return "", context.Cause(ctx)
}
