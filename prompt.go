package stepup

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/tokenstate"
)

// Prompt runs MFA or re-auth, through [Challenge.Verify], or returns why not.
// A client runs one prompt at a time. Its context ends when no caller wants the
// answer any more, and is the one to use for any call to the client.
type Prompt func(context.Context, *Challenge) error

// Auto returns a prompt that proves the first credential that one of the
// methods accepts. When the person asks for another method it moves to the
// next. Recovery codes come last.
func Auto(methods ...Method) Prompt {
	return func(ctx context.Context, ch *Challenge) error {
		reason := "the user has"
		for _, cred := range ch.Credentials {
			for _, m := range methods {
				if m == nil || !m.Accepts(cred) {
					continue
				}
				if err := ch.Verify(ctx, cred, m); !errors.Is(err, ErrAnotherMethod) {
					return err
				}
				reason = "the person asked for another method, and has only"
			}
		}
		return fmt.Errorf("%s %s; the methods are %s: %w", reason,
			listOf(ch.Credentials, func(c Credential) string { return text.Scrub(string(c.Kind)) }), listOf(methods, nameOf), ErrNoMethod)
	}
}

func nameOf(m Method) string {
	if named, ok := m.(fmt.Stringer); ok {
		return named.String()
	}
	return fmt.Sprintf("%T", m)
}

func listOf[T any](items []T, name func(T) string) string {
	names := make([]string, len(items))
	for i, item := range items {
		names[i] = name(item)
	}
	return "[" + strings.Join(names, ", ") + "]"
}

var errNoProof = fmt.Errorf("stepup: the prompt returned nil without a proof: %w", ErrStepUpRequired)

// openPrompt collects the result of a prompt while it runs.
type openPrompt struct {
	// name is what a split proof that it begins is bound to. No call has it.
	name Operation

	mu     sync.Mutex
	closed bool
	proved bool
	token  tokenstate.Token
}

// accept records a proof, unless the prompt has returned.
func (o *openPrompt) accept(token tokenstate.Token) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.closed {
		o.proved, o.token = true, token
	}
}

func (o *openPrompt) isOpen() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return !o.closed
}

// close settles the result, which can be read without the lock from then on.
func (o *openPrompt) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed = true
}

// prompt runs Config.Prompt. The caller holds the turn.
func (c *Client) prompt(turn context.Context, ch *Challenge) (*openPrompt, error) {
	if turn.Err() != nil {
		return nil, context.Cause(turn)
	}
	open := &openPrompt{name: Operation{Action: "prompt", Target: rand.Text()}}
	ch.open = open
	op, signingIn := ch.Operation, ch.unfinished != nil
	c.cfg.Logger.InfoContext(turn, "prompting", "scopes", ch.Scopes, "action", op.Action)

	ctx, cancel := context.WithCancel(context.WithValue(turn, promptKey{c}, open))
	defer cancel()
	err := guard(func() error { return c.cfg.Prompt(ctx, ch) })
	open.close()
	if errors.Is(err, context.Canceled) && turn.Err() != nil {
		err = context.Cause(turn) // the store may have lost the turn
	}
	switch {
	case err != nil:
		return nil, stepError{"the prompt to " + op.String(), err}
	case signingIn && !open.proved:
		return nil, errNoProof
	}
	return open, nil
}

// guard turns a panic or a Goexit in f into an error, so that the callers who
// wait for f are not left waiting.
func guard(f func() error) error {
	done := make(chan error)
	go func() {
		err := errors.New("it ended its goroutine")
		defer func() {
			if v := recover(); v != nil {
				err = errors.New("it panicked: " + text.Scrub(fmt.Sprint(v)))
			}
			done <- err
		}()
		err = f()
	}()
	return <-done
}

// The context of a prompt, or of a sign-in, is marked for its own client.
type (
	promptKey struct{ c *Client }
	signInKey struct{ c *Client }
)

// openPrompt returns the running prompt that ctx belongs to, if any.
func (c *Client) openPrompt(ctx context.Context) *openPrompt {
	if open, ok := ctx.Value(promptKey{c}).(*openPrompt); ok && open.isOpen() {
		return open
	}
	return nil
}

// nest marks ctx, until end is called, as that of a sign-in or a proof. Nothing
// within one may wait for another.
func (c *Client) nest(ctx context.Context) (_ context.Context, end func()) {
	ended := new(atomic.Bool)
	return context.WithValue(ctx, signInKey{c}, ended), func() { ended.Store(true) }
}

// nested reports whether ctx belongs to a running prompt or sign-in.
func (c *Client) nested(ctx context.Context) bool {
	ended, signingIn := ctx.Value(signInKey{c}).(*atomic.Bool)
	return signingIn && !ended.Load() || c.openPrompt(ctx) != nil
}
