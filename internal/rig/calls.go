package rig

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stepup-go/stepup"
)

// Start begins a call in a Bubble, and returns once the call can get no further.
func Start(t *testing.T, call func(context.Context) error) (done <-chan error, cancel func()) {
	ctx, cancel := context.WithCancel(t.Context())
	done = Go(func() error { return call(ctx) })
	synctest.Wait()
	return done, cancel
}

// Unlinking returns a call that unlinks a new spare credential.
func (r *Rig) Unlinking(c *stepup.Client) func(context.Context) error {
	id := r.Spare()
	return func(ctx context.Context) error { return c.Unlink(ctx, id) }
}

// Exporting returns a call that opens an export room and closes it.
func Exporting(c *stepup.Client, wallet string) func(context.Context) error {
	return func(ctx context.Context) error {
		return Closed(c.ExportWallet(ctx, stepup.ExportRequest{WalletID: wallet, ExportID: "e"}))
	}
}

// HoldReplies delays the replies on a route until the returned function is called.
func (r *Rig) HoldReplies(suffix string) func() {
	hold := make(chan struct{})
	r.Intercept(suffix, func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		resp, err := next.RoundTrip(req)
		<-hold
		return resp, err
	})
	return func() { close(hold) }
}

// ErrDeclined is an error for a prompt to return.
var ErrDeclined = errors.New("declined")

// Person is a prompt that waits to be told what to do.
type Person struct {
	Decide chan error   // nil proves
	Open   atomic.Int32 // how many prompts are open
	Target atomic.Value // of the latest prompt's operation
	ctx    atomic.Pointer[context.Context]
}

// Seat makes a Person the prompt of Cfg.
func (r *Rig) Seat() *Person {
	p := &Person{Decide: make(chan error)}
	r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
		defer p.Open.Add(-1)
		if p.Open.Add(1) > 1 {
			r.T.Error("two prompts are open")
		}
		p.ctx.Store(&ctx)
		p.Target.Store(ch.Operation.Target)
		// It ignores its context, as a careless prompt would.
		if err := <-p.Decide; err != nil {
			return err
		}
		return r.Answer(context.WithoutCancel(ctx), ch)
	}
	return p
}

// Dismissed reports whether the latest prompt's context has ended.
func (p *Person) Dismissed() bool { return (*p.ctx.Load()).Err() != nil }

// SessionOf returns a client's session JWT.
func SessionOf(t *testing.T, c *stepup.Client) string { return Must(c.Session(t.Context()))(t) }

// ChallengeOf returns the challenge in err, or ends the test.
func ChallengeOf(t *testing.T, err error) *stepup.Challenge {
	t.Helper()
	needed, ok := errors.AsType[*stepup.ChallengeError](err)
	if !ok || !errors.Is(err, stepup.ErrStepUpRequired) {
		t.Fatalf("the error is %v, want a ChallengeError", err)
	}
	return needed.Challenge
}
