package client_test

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
)

// The HTTP/2 frames that the server below reads and writes.
const (
	frameHeaders  = 1
	frameReset    = 3
	frameSettings = 4
	frameGoAway   = 7
)

// answerWithFrame is an HTTP/2 server that answers the first request with one frame.
func answerWithFrame(conn net.Conn, kind byte, stream uint32, payload ...byte) {
	defer conn.Close()
	write := func(kind byte, stream uint32, payload []byte) {
		_, _ = conn.Write(append(binary.BigEndian.AppendUint32([]byte{0, 0, byte(len(payload)), kind, 0}, stream), payload...))
	}
	_, _ = io.CopyN(io.Discard, conn, 24) // the client's preface
	for head := make([]byte, 9); head[3] != frameHeaders; {
		if _, err := io.ReadFull(conn, head); err != nil {
			return
		}
		_, _ = io.CopyN(io.Discard, conn, int64(head[1])<<8|int64(head[2]))
	}
	go func() {
		write(frameSettings, 0, nil)
		write(kind, stream, payload)
	}()
	_ = conn.SetReadDeadline(time.Now().Add(time.Second))
	_, _ = io.Copy(io.Discard, conn)
}

func TestWriteIsResentOnlyIfHTTP2SaysThatItDidNotRun(t *testing.T) {
	for name, test := range map[string]struct {
		answer func(net.Conn)
		resent bool
	}{
		"a graceful GOAWAY": {func(c net.Conn) { answerWithFrame(c, frameGoAway, 0, 0, 0, 0, 0, 0, 0, 0, 0) }, true},
		"a refused stream":  {func(c net.Conn) { answerWithFrame(c, frameReset, 1, 0, 0, 0, 7) }, true},
		"a protocol error":  {func(c net.Conn) { answerWithFrame(c, frameReset, 1, 0, 0, 0, 1) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
				var dials, attempts atomic.Int32
				h2 := &http.Transport{Protocols: new(http.Protocols), DialContext: func(context.Context, string, string) (net.Conn, error) {
					client, server := net.Pipe()
					dials.Add(1)
					go test.answer(server)
					return client, nil
				}}
				h2.Protocols.SetUnencryptedHTTP2(true)
				r.Intercept("/export", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
					if attempts.Add(1) == 1 {
						return h2.RoundTrip(req)
					}
					return next.RoundTrip(req)
				})
				err := r.Export(t.Context(), r.Client())
				rig.Equal(t, err == nil, test.resent)
				rig.Equal(t, errors.Is(err, stepup.ErrOutcomeUnknown), !test.resent)
				rig.Equal(t, dials.Load(), 1)
				r.Prompted(1)
				time.Sleep(time.Minute)
			})
		})
	}
}

// brittle is a connection whose writes can be made to fail with nothing sent.
type brittle struct {
	net.Conn
	failures *atomic.Int32
}

func (c brittle) Write(p []byte) (int, error) {
	if c.failures.Add(-1) >= 0 {
		return 0, &net.OpError{Op: "write", Err: syscall.EPIPE}
	}
	return c.Conn.Write(p)
}

func TestWriteOfWhichNoByteLeftIsResentOrKeepsItsToken(t *testing.T) {
	// net/http closes the connection when a write fails, and may return the resulting read error.
	readErr := &net.OpError{Op: "read", Err: net.ErrClosed}
	for name, test := range map[string]struct {
		failures int32
		reported error
		resent   bool
	}{
		"once":                          {1, nil, true},
		"every time":                    {3, nil, false},
		"once, with a read error":       {1, readErr, true},
		"every time, with a read error": {3, readErr, false},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
				var left atomic.Int32
				sandbox := r.Cfg.Base.(*http.Transport)
				base := &http.Transport{DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
					conn, err := sandbox.DialContext(ctx, network, addr)
					return brittle{conn, &left}, err
				}}
				defer base.CloseIdleConnections()
				r.Cfg.Base = base
				r.Intercept("/export", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
					resp, err := next.RoundTrip(req)
					if err != nil {
						return nil, cmp.Or(test.reported, err)
					}
					return resp, nil
				})
				c := r.Client()
				rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletExport))
				synctest.Wait()
				left.Store(test.failures)
				err := r.Export(t.Context(), c)
				if rig.Equal(t, err == nil, test.resent); !test.resent {
					rig.Equal(t, errors.Is(err, stepup.ErrOutcomeUnknown), false)
					rig.OK(t, r.Export(t.Context(), c))
				}
				r.Count(rig.Export, 1)
				r.Prompted(1)
			})
		})
	}
}

// hangingUp is a connection that, once closed, reads as if the server had closed it.
type hangingUp struct{ net.Conn }

func (c hangingUp) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err != nil {
		err = io.EOF
	}
	return n, err
}

func TestWriteIsResentIfTheServerHadClosedItsIdleConnection(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		sandbox := r.Cfg.Base.(*http.Transport)
		base := &http.Transport{DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := sandbox.DialContext(ctx, network, addr)
			return hangingUp{conn}, err
		}}
		defer base.CloseIdleConnections()
		r.Cfg.Base = base
		c := r.Client()
		rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletExport))
		synctest.Wait() // the connection is back in the pool

		attempts := 0
		ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) {
			if attempts++; attempts == 1 {
				got.Conn.Close()
				synctest.Wait() // net/http notices before it writes
			}
		}})
		rig.OK(t, r.Export(ctx, c))
		rig.Equal(t, attempts, 2)
		r.Count(rig.Export, 1)
		r.Prompted(1)
	})
}

func TestWriteThatNeverGotAConnectionKeepsItsToken(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		stuck := &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
			time.Sleep(5 * time.Second)
			return nil, rig.ErrDeclined
		}}
		var attempts atomic.Int32
		r.Intercept("/export", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			if attempts.Add(1) == 1 {
				return stuck.RoundTrip(req)
			}
			return next.RoundTrip(req)
		})
		c := r.Client()
		rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletExport))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		err := r.Export(ctx, c)
		rig.Is(t, err, context.DeadlineExceeded)
		rig.Equal(t, errors.Is(err, stepup.ErrOutcomeUnknown), false)
		rig.OK(t, r.Export(t.Context(), c))
		r.Prompted(1)
		time.Sleep(time.Minute)
	})
}
