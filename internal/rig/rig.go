// Package rig is what this module's tests share: a sandbox with a user and a
// client, and a few checks.
package rig

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

// Routes that tests count, as patterns for the sandbox.
const (
	Check  = "POST stepUp/check"
	Export = "POST waas/*/privateKey/export"
	Sign   = "POST waas/*/signMessage"
	Unlink = "POST verify/unlink"
	TOTP   = "POST users/mfa/auth/totp"
	Send   = "POST emailVerifications/create"
	Verify = "POST emailVerifications/verify"

	Refresh     = "POST refresh"
	EmailSignIn = "POST emailVerifications/signin"
)

// Rig is a sandbox, one user, and a configuration for them.
type Rig struct {
	*stepuptest.Server
	T    testing.TB
	User *stepuptest.User
	// Cfg is for Client. Its prompt answers every code correctly.
	Cfg     stepup.Config
	Prompts atomic.Int32
}

// New returns a rig on a loopback port.
func New(t testing.TB) *Rig { return on(t, stepuptest.New(t)) }

// Bubble runs test on a simulated clock, with a rig in memory. It fails if a
// goroutine is left behind or everything is stuck.
func Bubble(t *testing.T, test func(*testing.T, *Rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, on(t, stepuptest.NewInMemory(t))) })
}

func on(t testing.TB, srv *stepuptest.Server) *Rig {
	r := &Rig{Server: srv, T: t, User: srv.NewUser()}
	r.Cfg = r.User.Config()
	r.Cfg.Prompt = r.Answer
	return r
}

// Answer is a prompt that gives the right code.
func (r *Rig) Answer(ctx context.Context, ch *stepup.Challenge) error {
	ask := r.User.Answer
	return stepup.Auto(mfa.TOTP(ask), mfa.RecoveryCode(ask), reauth.Email(ask), reauth.SMS(ask))(ctx, ch)
}

// Client returns a new client of Cfg, whose prompts are counted in Prompts.
func (r *Rig) Client() *stepup.Client {
	r.T.Helper()
	cfg := r.Cfg
	if prompt := cfg.Prompt; prompt != nil {
		cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
			r.Prompts.Add(1)
			return prompt(ctx, ch)
		}
	}
	return Must(stepup.New(cfg))(r.T)
}

// With returns a client whose prompt is Auto over methods.
func (r *Rig) With(methods ...stepup.Method) *stepup.Client {
	r.Cfg.Prompt = stepup.Auto(methods...)
	return r.Client()
}

// Export opens an export room and closes it.
func (r *Rig) Export(ctx context.Context, c *stepup.Client) error {
	return Closed(c.ExportWallet(ctx, stepup.ExportRequest{WalletID: r.User.WalletID, ExportID: "export"}))
}

// Sign opens a signing room and closes it.
func (r *Rig) Sign(ctx context.Context, c *stepup.Client) error {
	return Closed(c.OpenSigningRoom(ctx, stepup.SignRequest{WalletID: r.User.WalletID, Message: "hello"}))
}

// Closed closes a room, if one opened.
func Closed(room *stepup.Room, err error) error {
	if err != nil {
		return err
	}
	return room.Close()
}

var spares atomic.Int64

// Spare links a credential that a test can unlink.
func (r *Rig) Spare() string {
	name := "spare" + time.Duration(spares.Add(1)).String()
	return r.User.Add(stepup.Credential{Kind: stepup.KindSocial, Provider: "discord", Username: name})
}

// URL returns the URL of a path in the environment.
func (r *Rig) URL(path string) string { return r.BaseURL + "/sdk/" + r.EnvironmentID + "/" + path }

// Request makes a raw request for a route such as "POST verify/unlink". Headers
// go as pairs, with their keys as they are.
func (r *Rig) Request(ctx context.Context, route, body string, header ...string) *http.Request {
	method, path, _ := strings.Cut(route, " ")
	req := Must(http.NewRequestWithContext(ctx, method, r.URL(path), strings.NewReader(body)))(r.T)
	for i := 0; i < len(header); i += 2 {
		req.Header[header[i]] = []string{header[i+1]}
	}
	return req
}

// Do sends req through rt, and returns the status and the body.
func Do(t testing.TB, rt http.RoundTripper, req *http.Request) (int, string) {
	t.Helper()
	resp, err := rt.RoundTrip(req)
	OK(t, err)
	defer func() { _ = resp.Body.Close() }()
	return resp.StatusCode, string(Must(io.ReadAll(resp.Body))(t))
}

// Count checks how many requests have matched pattern.
func (r *Rig) Count(pattern string, want int) {
	r.T.Helper()
	if got := r.Requests(pattern); len(got) != want {
		r.T.Errorf("%d requests match %q, want %d: %v", len(got), pattern, want, got[:min(len(got), 20)])
	}
}

// Prompted checks how many prompts there have been.
func (r *Rig) Prompted(want int) {
	r.T.Helper()
	if got := int(r.Prompts.Load()); got != want {
		r.T.Errorf("%d prompts, want %d", got, want)
	}
}

// RoundTripFunc is a function as a transport.
type RoundTripFunc func(*http.Request) (*http.Response, error)

// RoundTrip implements http.RoundTripper.
func (f RoundTripFunc) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

// Intercept puts f in the way of requests whose path ends in suffix.
func (r *Rig) Intercept(suffix string, f func(req *http.Request, next http.RoundTripper) (*http.Response, error)) {
	next := r.Cfg.Base
	r.Cfg.Base = RoundTripFunc(func(req *http.Request) (*http.Response, error) {
		if strings.HasSuffix(req.URL.Path, suffix) {
			return f(req, next)
		}
		return next.RoundTrip(req)
	})
}

// Types returns a CodeFunc that gives these answers in turn, and then the right
// code. An answer may be an error; in a string, % stands for the right code.
func (r *Rig) Types(answers ...any) stepup.CodeFunc {
	return func(ctx context.Context, req stepup.CodeRequest) (string, error) {
		right, err := r.User.Answer(ctx, req)
		if len(answers) == 0 {
			return right, err
		}
		answer := answers[0]
		answers = answers[1:]
		if err, ok := answer.(error); ok {
			return "", err
		}
		return strings.ReplaceAll(answer.(string), "%", right), nil
	}
}

// JWT returns an unsigned token with these claims, for what the sandbox would never issue.
func JWT(claims jwt.MapClaims) string {
	token, _ := jwt.NewWithClaims(jwt.SigningMethodNone, claims).SignedString(jwt.UnsafeAllowNoneSignatureType)
	return token
}

// Go runs f and delivers its error.
func Go(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return done
}

// All runs f n times at once, and returns the errors.
func All(n int, f func(i int) error) []error {
	errs := make([]error, n)
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { errs[i] = f(i) })
	}
	wg.Wait()
	return errs
}

// OK ends the test if there is an error.
func OK(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatalf("unexpected error: %v", err)
	}
}

// Must is OK for a call that has a result: Must(f())(t).
func Must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		OK(t, err)
		return value
	}
}

// Err drops a call's result.
func Err[T any](_ T, err error) error { return err }

// Is checks that err is target.
func Is(t testing.TB, err, target error) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Errorf("the error is %v, want %v", err, target)
	}
}

// Says checks that there is an error, with each of these words.
func Says(t testing.TB, err error, words ...string) {
	t.Helper()
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			t.Errorf("the error is %v, want one that says %q", err, word)
		}
	}
}

// Equal checks a value.
func Equal[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

// Need returns the path of a program. Without it the test skips, or fails if CI is set.
func Need(t testing.TB, names ...string) string {
	t.Helper()
	for _, name := range names {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	Missing(t, names[0])
	return ""
}

// Missing skips a test that lacks a real part, or fails it if CI is set.
func Missing(t testing.TB, part string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is not installed, and CI is set", part)
	}
	t.Skipf("%s is not installed", part)
}
