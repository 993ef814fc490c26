package stepup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/pace"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/tokenstate"
)

// Prompt asks the user to prove one of the challenge's credentials, by calling
// [Challenge.Verify]. If they cannot or will not, it returns an error.
//
// A client runs one prompt at a time. Its context ends when no caller wants the
// answer any more, and is the one to use for any call to the client.
//
// A call from a prompt that would need a second prompt fails with ErrStepUpRequired. With
// any other context, that call would wait for the very prompt that made it.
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
				switch err := ch.Verify(ctx, cred, m); {
				case !errors.Is(err, ErrAnotherMethod):
					return err
				case errors.Is(err, ErrNoMethod): // the method itself says that it cannot be used
					reason = err.Error() + "; the user has"
				default:
					reason = "the person asked for another method, and has only"
				}
			}
		}
		kinds := listOf(ch.Credentials, func(c Credential) string { return text.Scrub(string(c.Kind)) })
		return fmt.Errorf("%s %s; the methods are %s: %w", reason, kinds, listOf(methods, nameOf), ErrNoMethod)
	}
}

func listOf[T any](items []T, name func(T) string) string {
	names := make([]string, len(items))
	for i, item := range items {
		names[i] = name(item)
	}
	return "[" + strings.Join(names, ", ") + "]"
}

// prompter runs Config.Prompt.
type prompter struct {
	prompt   Prompt
	sessions *session.Manager
	log      *slog.Logger
}

func (p *prompter) exists() bool { return p.prompt != nil }

// run gives ch to the prompt, and returns the token that its Verify got, if any.
// The caller holds the prompt's turn, and turn is that turn's context.
func (p *prompter) run(turn context.Context, ch *Challenge, user string, places *pace.Reservation) (token tokenstate.Token, proved bool, err error) {
	if turn.Err() != nil {
		return token, false, context.Cause(turn)
	}
	open := &openPrompt{places: places}
	open.enter = func(ctx context.Context) (context.Context, func()) {
		return p.sessions.Nest(context.WithValue(ctx, promptKey{p}, open))
	}
	ch.prompt = open
	op, start := ch.Operation, time.Now()
	log := p.log.With("user", user, "scope", strings.Join(scopeNames(ch.Scopes), " "))
	log.InfoContext(turn, "prompting")

	ctx, leave := open.enter(turn)
	defer leave()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// The app's Prompt runs here. A panic reads "the prompt to …: it panicked".
	err = <-guard.Start("it", func() error { return p.prompt(ctx, ch) })
	token, proved = open.close()
	log.InfoContext(turn, "prompt returned", "ok", err == nil, "duration", time.Since(start))
	if errors.Is(err, context.Canceled) && turn.Err() != nil {
		err = context.Cause(turn) // the store may have lost the turn
	}
	if err != nil {
		return tokenstate.Token{}, false, errs.Step("the prompt to "+op.String(), err)
	}
	return token, proved, nil
}

// promptKey is the context key for the open prompt of one client.
type promptKey struct{ p *prompter }

// isWithin reports whether ctx belongs to a prompt that is running.
func (p *prompter) isWithin(ctx context.Context) bool {
	open, ok := ctx.Value(promptKey{p}).(*openPrompt)
	return ok && open.isOpen()
}
