package reauth

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"strconv"
	"sync"
	"time"
)

// callback is a loopback server that waits for one social flow to come back.
type callback struct {
	url     string
	server  *http.Server
	serving sync.WaitGroup
	arrived chan string
}

func listen(state string) (*callback, error) {
	listeners, port, err := listenLocalhost()
	if err != nil {
		return nil, fmt.Errorf("reauth: listening for the provider's callback (SocialConfig.Poll needs no port): %w", err)
	}
	c := &callback{url: "http://localhost:" + port + "/callback", arrived: make(chan string, 1)}
	c.server = &http.Server{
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
			_, _ = io.WriteString(w, page)
			_ = http.NewResponseController(w).Flush() // the server closes next
			select {
			case c.arrived <- r.URL.String():
			default:
			}
		}),
	}
	for _, l := range listeners {
		c.serving.Go(func() { _ = c.server.Serve(l) })
	}
	return c, nil
}

// listenLocalhost takes one port on every address that localhost may resolve
// to, so that the browser cannot hand the code to another program.
func listenLocalhost() (listeners []net.Listener, port string, err error) {
	for range 10 {
		var families []string
		listeners, port = nil, "0"
		for _, host := range []string{"127.0.0.1", "::1"} {
			probe, probeErr := net.Listen("tcp", net.JoinHostPort(host, "0"))
			if err = probeErr; err == nil {
				families = append(families, host)
				_ = probe.Close()
			}
		}
		for _, host := range families {
			var l net.Listener
			if l, err = net.Listen("tcp", net.JoinHostPort(host, port)); err == nil {
				listeners, port = append(listeners, l), strconv.Itoa(l.Addr().(*net.TCPAddr).Port)
			}
		}
		if len(listeners) > 0 && len(listeners) == len(families) {
			return listeners, port, nil
		}
		for _, l := range listeners {
			_ = l.Close()
		}
	}
	return nil, "", err
}

func (c *callback) wait(ctx context.Context) (string, error) {
	select {
	case url := <-c.arrived:
		return url, nil
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

// close returns once the port is free.
func (c *callback) close() {
	_ = c.server.Close()
	c.serving.Wait()
}
