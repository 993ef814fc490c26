package stepup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	retry "github.com/stepup-go/stepup/internal/retry/old"
	"github.com/stepup-go/stepup/internal/wire"
	"github.com/stepup-go/stepup/tokenstate"
)

// Elevate gets tokens for scopes ahead of need, with one prompt for all that
// are required and not held. A single-use token then serves the next call that
// needs its scope.
func (c *Client) Elevate(ctx context.Context, scopes ...Scope) error {
	scopes, err := cleanScopes(scopes)
	if err != nil || len(scopes) == 0 {
		return err
	}
	held, err := c.signedIn(ctx)
	if err != nil {
		return err
	}
	return c.elevate(ctx, &held, need{login: held.Login, ahead: scopes})
}

func (c *Client) elevate(ctx context.Context, held *snapshot, n need) error {
	if n.ahead = c.lacking(held, n); len(n.ahead) == 0 {
		return nil
	}
	g, err := c.await(ctx, n)
	if err != nil || !g.SingleUse || g.stored {
		return err
	}
	g.For = n.op.binding()
	return c.keep(ctx, n.login, g.Token)
}

// Check asks whether scopes need a proof now, and never prompts. It returns the
// challenge to answer, or nil if each scope is held or not required.
func (c *Client) Check(ctx context.Context, scopes ...Scope) (*Challenge, error) {
	scopes, err := cleanScopes(scopes)
	if err != nil {
		return nil, err
	}
	held, err := c.signedIn(ctx)
	if err != nil {
		return nil, err
	}
	n := need{login: held.Login, ahead: scopes}
	return c.challenge(ctx, n, c.lacking(&held, n))
}

// Token takes out an elevated token for another library to send, stepping up if
// none is held. A single-use token is no longer held afterwards. The token is
// empty if the scope is not required.
func (c *Client) Token(ctx context.Context, scope Scope) (string, error) {
	if _, err := cleanScopes([]Scope{scope}); err != nil {
		return "", err
	}
	held, err := c.signedIn(ctx)
	if err != nil {
		return "", err
	}
	n := need{login: held.Login, scope: scope}
	g, ok, err := c.ready(ctx, &held, n)
	if !ok && err == nil {
		g, err = c.await(ctx, n)
	}
	if err == nil {
		err = c.stillSignedIn(context.WithoutCancel(ctx), n.login)
	}
	if err != nil {
		return "", err
	}
	return g.JWT, nil
}

// stepUp gets what n needs: from the store, by the check's word that nothing is
// required, or from a prompt. It calls settle once, and before giving up its
// turn, so that a refusal reaches other callers before they can prompt.
func (c *Client) stepUp(ctx context.Context, n need, settle func(outcome)) {
	out, release := c.tryStepUp(ctx, n)
	if errors.Is(out.err, ErrSessionExpired) && out.asked != nil && c.canSignIn(ctx) {
		// The session ran out at the prompt. The next check signs in again.
		release()
		out, release = c.tryStepUp(ctx, n)
	}
	defer release()
	settle(out)
}

func (c *Client) tryStepUp(ctx context.Context, n need) (_ outcome, release func()) {
	release = func() {}
	g, lacking, err := c.look(ctx, n)
	if err != nil || len(lacking) == 0 {
		return outcome{grant: g, err: err}, release
	}
	// The check comes before the turn, so that a call which needs no proof
	// never waits for another's prompt.
	ch, err := c.challenge(retry.WithBudget(ctx, n.deadline), n, lacking)
	if err != nil || ch == nil {
		return outcome{err: err}, release
	}
	if c.cfg.Prompt == nil {
		return outcome{err: &ChallengeError{ch}}, release
	}
	turn, unlock, err := c.cfg.Store.Lock(ctx, tokenstate.TurnPrompt)
	if err != nil {
		return outcome{err: fmt.Errorf("stepup: %w", err)}, release
	}
	// Whoever had the turn before may have proved what we need.
	if g, lacking, err = c.look(turn, n); err != nil || len(lacking) == 0 {
		return outcome{grant: g, err: err}, unlock
	}
	ch.Scopes = slices.DeleteFunc(ch.Scopes, func(s Scope) bool { return !slices.Contains(lacking, s) })
	if len(ch.Scopes) == 0 {
		return outcome{}, unlock
	}
	asked := slices.Clone(ch.Scopes)
	open, err := c.prompt(turn, ch)
	if err == nil {
		g, err = c.collect(turn, n.login, asked, open)
	}
	if err != nil {
		return outcome{err: err, asked: asked}, unlock
	}
	return outcome{grant: g}, unlock
}

// collect returns the token that a prompt got: through Verify, or else through
// a Finish on any client of the store, which left it there in the prompt's name.
func (c *Client) collect(ctx context.Context, login string, asked []Scope, open *openPrompt) (grant, error) {
	g := grant{Token: open.token}
	for _, scope := range asked {
		if slices.Contains(g.Scopes, string(scope)) {
			continue
		}
		held, err := c.load(ctx, login)
		if err != nil {
			return grant{}, err
		}
		var ok bool
		if g, ok, err = c.takeHeld(ctx, &held, need{login: login, scope: scope, op: open.name}); !ok {
			return grant{}, cmp.Or(err, errNoProof)
		}
	}
	return g, nil
}

// look returns a grant for n from the store, or else the scopes that n lacks.
func (c *Client) look(ctx context.Context, n need) (grant, []Scope, error) {
	held, err := c.load(ctx, n.login)
	if err != nil {
		return grant{}, nil, err
	}
	if n.ahead != nil {
		lacking := c.lacking(&held, n)
		// A request in the same line must not read this as "no token is needed".
		token, _ := held.Find(string(n.ahead[0]), n.op.binding(), held.at)
		return grant{Token: token, stored: true}, lacking, nil
	}
	if g, ok, err := c.ready(ctx, &held, n); ok || err != nil {
		return g, nil, err
	}
	return grant{}, n.scopes(), nil
}

// lacking returns the scopes of n.ahead that are neither held nor waived.
func (c *Client) lacking(held *snapshot, n need) []Scope {
	return slices.DeleteFunc(slices.Clone(n.ahead), func(scope Scope) bool {
		_, ok := held.Find(string(scope), n.op.binding(), held.at)
		return ok || c.learned.waived(n.login, scope, held.at)
	})
}

// challenge returns the challenge for those of scopes that are required, or nil if none is.
func (c *Client) challenge(ctx context.Context, n need, scopes []Scope) (*Challenge, error) {
	scopes, checked, err := c.required(ctx, n, scopes)
	if err != nil || len(scopes) == 0 {
		return nil, err
	}
	offered, err := c.offer(ctx, n.login, checked)
	if err != nil {
		return nil, err
	}
	if len(offered) == 0 {
		return nil, fmt.Errorf("stepup: the user has nothing to prove %s with: %w", scopes, ErrNoMethod)
	}
	return &Challenge{Scopes: scopes, Credentials: offered, Operation: n.op, client: c, login: n.login}, nil
}

// required asks the server about each scope. It returns those that need a
// proof, and the first answer that lists credentials. A failed check counts as
// required, and so does any answer after the server has refused the request.
func (c *Client) required(ctx context.Context, n need, scopes []Scope) (required []Scope, listing wire.Checked, err error) {
	for _, scope := range scopes {
		var checked wire.Checked
		err := c.do(ctx, call{method: http.MethodPost, path: "stepUp/check", login: n.login, in: wire.Check{Scope: string(scope)}, out: &checked})
		switch {
		case ctx.Err() != nil:
			return nil, listing, ctx.Err()
		case errors.Is(err, ErrSessionExpired):
			return nil, listing, err
		case err != nil:
			c.cfg.Logger.WarnContext(ctx, "the check failed, so step-up counts as required", "scope", scope, "error", err)
		case checked.IsRequired != nil && !*checked.IsRequired && !n.forced:
			c.cfg.Logger.DebugContext(ctx, "step-up is not required", "scope", scope)
			c.learned.note(scope, func(f *scopeFacts) { f.waivedFor, f.waivedAt = n.login, c.now() })
			continue
		case len(listing.Credentials) == 0:
			listing = checked
		}
		required = append(required, scope)
	}
	return required, listing, nil
}
