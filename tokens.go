package stepup

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/tokenstate"
)

// expiryMargin covers the time that a token spends on the wire, both ways.
const expiryMargin = 5 * time.Second

// grant is what a gated request is sent with. Its JWT is empty if the scope
// needs no token.
type grant struct {
	tokenstate.Token
	taken  bool // it is single-use and came out of the store
	stored bool // it is single-use and is still there, for a later call
}

// readToken parses the elevated token in a reply. Its life is a difference
// between two of the server's times, counted from now, so that it does not
// matter what the local clock says.
func (c *Client) readToken(res result) (tokenstate.Token, error) {
	if res.ElevatedAccessToken == "" {
		return tokenstate.Token{}, errors.New("stepup: the server accepted the proof but sent no elevated token")
	}
	read, err := claims.Parse(res.ElevatedAccessToken)
	if err == nil && read.ExpiresAt == nil {
		err = errors.New("it has no expiry")
	}
	if err != nil {
		return tokenstate.Token{}, fmt.Errorf("stepup: the elevated token: %w", err)
	}
	issued := claims.Time(read.IssuedAt)
	if issued.IsZero() {
		if issued, err = http.ParseTime(res.date); err != nil {
			issued = c.serverNow()
		}
	}
	life := read.ExpiresAt.Sub(issued)
	token := tokenstate.Token{
		JWT:       res.ElevatedAccessToken,
		Scopes:    read.Scopes(),
		ExpiresAt: c.now().Add(life - min(expiryMargin, life/10)),
	}
	token.SingleUse = read.IsSingleUse() || slices.Contains(token.Scopes, string(ScopeWalletExport))
	return token, nil
}

// ready returns a grant for n if it can be had without asking anyone.
func (c *Client) ready(ctx context.Context, held *snapshot, n need) (g grant, ok bool, err error) {
	if g, ok, err = c.takeHeld(ctx, held, n); ok || err != nil {
		return g, ok, err
	}
	return grant{}, !n.forced && c.learned.waived(n.login, n.scope, held.at), nil
}

// takeHeld returns a held token for n, and removes it if it is single-use.
func (c *Client) takeHeld(ctx context.Context, held *snapshot, n need) (grant, bool, error) {
	// Spelling out the operation allocates, and only matters if a token names
	// one. Such tokens come first.
	var op string
	if len(held.Tokens) > 0 && held.Tokens[0].For != "" {
		op = n.op.binding()
	}
	token, ok := n.trusted(&held.State).Find(string(n.scope), op, held.at)
	if !token.SingleUse {
		return grant{Token: token}, ok, nil
	}
	return c.takeSingle(ctx, n, op)
}

func (c *Client) takeSingle(ctx context.Context, n need, op string) (grant, bool, error) {
	var token tokenstate.Token
	err := c.update(ctx, func(state *tokenstate.State) error {
		if state.Login != n.login {
			return errUserChanged
		}
		view := n.trusted(state)
		if token, _ = view.Take(string(n.scope), op, c.now()); token.SingleUse && view != state {
			state.Remove(token.JWT)
		}
		return nil
	})
	if err != nil {
		return grant{}, false, err
	}
	return grant{Token: token, taken: token.SingleUse}, token.JWT != "", nil
}

// trusted returns state without the tokens that n doubts. A request has one
// resend, and whatever revoked its token has likely revoked those beside it.
func (n *need) trusted(state *tokenstate.State) *tokenstate.State {
	if n.doubted == nil {
		return state
	}
	return &tokenstate.State{Tokens: slices.DeleteFunc(slices.Clone(state.Tokens), n.doubts)}
}

// keep puts a single-use token in the store, unless its user has left.
func (c *Client) keep(ctx context.Context, login string, token tokenstate.Token) error {
	return c.record(ctx, func(state *tokenstate.State) error {
		if state.Login != login {
			return errUserChanged
		}
		state.Add(token, c.now())
		return nil
	})
}

// putBack returns a single-use token that the server has surely not spent.
func (c *Client) putBack(ctx context.Context, login string, token tokenstate.Token) {
	if err := c.keep(ctx, login, token); err != nil {
		c.cfg.Logger.InfoContext(ctx, "an unspent token was dropped", "error", err)
	}
}

// evict forgets what led to a step-up refusal: that very token, or the belief
// that none was needed.
func (c *Client) evict(ctx context.Context, scope Scope, refused tokenstate.Token) {
	c.learned.note(scope, func(f *scopeFacts) { f.waivedFor = "" })
	if refused.JWT == "" || refused.SingleUse {
		return
	}
	err := c.record(ctx, func(state *tokenstate.State) error {
		state.Remove(refused.JWT)
		return nil
	})
	if err != nil {
		c.cfg.Logger.WarnContext(ctx, "a refused token was not dropped", "error", err)
	}
}
