// Package stepuptest is a stateful stand-in for Dynamic, for integration tests.
//
//	srv := stepuptest.New(t)
//	user := srv.NewUser()
//	client, err := stepup.New(user.Config())
//
// It enforces the step-up protocol: signed JWTs, expiry, single use, scope
// rules, MFA over re-auth, codes that are good once, and real signature,
// WebAuthn and PKCE checks. It runs no MPC ceremony: each embedded wallet has a
// whole key, which [Server.Party] uses in the place of Dynamic's library.
//
// It was written from Dynamic's documentation and clients, not from its server,
// and it shares no wire types or routes with the client in this module.
package stepuptest

import (
	"crypto/rand"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/loopback"
)

// Origin is the app's origin in the Config that the sandbox hands out.
const Origin = "https://app.example.com"

// TB is the part of testing.TB that the sandbox uses.
type TB interface {
	Helper()
	Cleanup(func())
	Fatal(args ...any)
}

// Server is one Dynamic environment. Its methods are safe for concurrent use.
type Server struct {
	// BaseURL, BackupURL and EnvironmentID are for a client's configuration.
	BaseURL, BackupURL, EnvironmentID string

	http      *http.Server
	transport *http.Transport
	serving   sync.WaitGroup
	offset    atomic.Int64 // how far the clock has been moved
	rooms     roomList

	mu sync.Mutex // guards the state, and every User and Wallet
	*state
}

// New starts a sandbox on a free loopback port, and closes it when the test ends.
func New(t TB) *Server {
	t.Helper()
	s, err := Start("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// NewInMemory is New without a port, for use under testing/synctest, where
// waits take no time. Only the Base of its Config reaches it.
func NewInMemory(t TB) *Server {
	pipes := newPipeListener()
	s := serve(pipes)
	s.transport.DialContext = pipes.dial
	t.Cleanup(s.Close)
	return s
}

// Start starts a sandbox on addr, which must be a loopback address. Port 0
// picks a free one.
func Start(addr string) (*Server, error) {
	if host, _, err := net.SplitHostPort(addr); err != nil || !loopback.Is(host) {
		return nil, badInput("%q is not a loopback address and port, such as 127.0.0.1:0", addr)
	}
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("stepuptest: %w", err)
	}
	return serve(listener), nil
}

// NewHandler makes a sandbox that listens nowhere, and returns the handler of
// its API for a server of the caller's own. That server's URL is url, such as
// http://sandbox:8080. Whoever can reach it can make users, so keep it private.
func NewHandler(url string) (*Server, http.Handler) {
	s := &Server{
		transport: &http.Transport{MaxIdleConnsPerHost: 256},
		rooms:     roomList{open: map[string]openRoom{}},
	}
	s.state = newState(strings.TrimSuffix(url, "/"), func() *User { return &User{server: s} })
	s.EnvironmentID, s.BaseURL, s.BackupURL = s.environmentID, s.root+apiPath, s.root+backupPath
	return s, s.handler()
}

func serve(listener net.Listener) *Server {
	s, handler := NewHandler("http://" + listener.Addr().String())
	s.http = &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, ErrorLog: log.New(io.Discard, "", 0)}
	s.serving.Go(func() { _ = s.http.Serve(listener) })
	return s
}

// Close stops the sandbox and ends its open rooms. After [NewHandler], close
// the caller's own server first.
func (s *Server) Close() {
	if s.http != nil {
		_ = s.http.Close()
	}
	s.transport.CloseIdleConnections()
	s.serving.Wait()
	s.locked(s.keys.Close)
}

// Config returns a configuration with no session and no prompt. Its clock is the sandbox's.
func (s *Server) Config() stepup.Config {
	return stepup.Config{
		EnvironmentID: s.EnvironmentID, BaseURL: s.BaseURL, BackupURL: s.BackupURL,
		Origin: Origin, Base: s.transport, Now: s.Now,
	}
}

// Now returns the time on the sandbox's clock.
func (s *Server) Now() time.Time { return time.Now().Round(0).Add(time.Duration(s.offset.Load())) }

// Advance moves the sandbox's clock, backwards if d is negative.
func (s *Server) Advance(d time.Duration) { s.offset.Add(int64(d)) }

// Format prints where the sandbox is, and none of its secrets.
func (s *Server) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "stepuptest.Server{%s}", s.BaseURL) }

func (s *Server) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// badInput is the error for an argument that can never work.
func badInput(format string, args ...any) error {
	return errs.Invalid("stepuptest: "+format, args...)
}

// newID returns a random UUID.
func newID() string {
	var b [16]byte
	_, _ = rand.Read(b[:]) // never fails
	b[6], b[8] = b[6]&0x0f|0x40, b[8]&0x3f|0x80
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}
