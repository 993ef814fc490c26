package stepup

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/stepup-go/stepup/tokenstate"
)

// Session returns the user's JWT as it is now, or an empty string if there is
// none. It makes no request, so the JWT may have expired.
func (c *Client) Session(ctx context.Context) (string, error) {
	held, err := c.load(ctx, "")
	return held.Session, err
}

// SetSession replaces the session with one that the app got elsewhere. If it
// is another user's, every token is dropped.
func (c *Client) SetSession(ctx context.Context, jwt string) error {
	s, err := c.parseGiven(jwt)
	if err != nil {
		return fmt.Errorf("stepup: the session: %w", err)
	}
	return c.install(ctx, s, c.arrival())
}

// snapshot is the store's state at one moment.
type snapshot struct {
	tokenstate.State
	session *session // State.Session parsed, or nil
	at      time.Time
}

// load reads the store. If login is set, that user must still be signed in.
func (c *Client) load(ctx context.Context, login string) (held snapshot, err error) {
	if c.debt.owed.Load() != nil {
		if err := c.update(ctx, unchanged); err != nil {
			return snapshot{}, err
		}
		c.tell(ctx)
	}
	if held.State, err = c.cfg.Store.Load(ctx); err != nil {
		return snapshot{}, fmt.Errorf("stepup: %w", err)
	}
	held.session, held.at = c.parsed.Load(), c.now()
	if !held.session.isIn(&held.State) {
		if held.session, err = c.sessionOf(&held.State); err != nil {
			return snapshot{}, fmt.Errorf("stepup: the stored session: %w", err)
		}
		c.parsed.Store(held.session)
		c.tell(ctx)
	}
	if login != "" && held.Login != login {
		return snapshot{}, errUserChanged
	}
	return held, nil
}

// stillSignedIn fails if a call that began under login has outlasted it.
func (c *Client) stillSignedIn(ctx context.Context, login string) (err error) {
	if login != "" {
		_, err = c.load(ctx, login)
	}
	return err
}

func (s *session) isIn(state *tokenstate.State) bool {
	return s.jwt() == state.Session && (s == nil || s.login == state.Login)
}

// put writes s to state. Remembering it saves parsing it again, and in memory
// saves a second copy of the JWT.
func (c *Client) put(state *tokenstate.State, s session) {
	s.login, state.Session = state.Login, s.jwt()
	c.parsed.Store(&s)
}

func (c *Client) sessionOf(state *tokenstate.State) (*session, error) {
	if state.Session == "" {
		return nil, nil
	}
	if s := c.parsed.Load(); s.isIn(state) {
		return s, nil
	}
	s, err := c.parseSession(state.Session)
	if err == nil {
		s.login = state.Login
	}
	return s, err
}

// seed has the store take Config.Session on first use, since New does no I/O.
func (c *Client) seed(s *session) {
	c.debt.owed.Store(&owed{session: s, apply: func(state *tokenstate.State) {
		if held, _ := c.sessionOf(state); held == nil || held.user != s.user || held.issued.Before(s.issued) {
			c.seat(state, s)
		}
	}})
}

// seat makes s the session. Another user's tokens go, and with them their login.
func (c *Client) seat(state *tokenstate.State, s *session) {
	if held, _ := c.sessionOf(state); held == nil {
		// A bot that signs in again must still not repeat its last TOTP code.
		*state = tokenstate.State{Login: rand.Text(), TOTPUsedUntil: state.TOTPUsedUntil}
	} else if held.user != s.user || s.user == "" {
		*state = tokenstate.State{Login: rand.Text()}
	}
	c.put(state, *s)
}

// arrival is what a sign-in must still find true when its reply comes.
type arrival struct {
	signOuts uint64 // how many times SignOut had been called
	// An automatic sign-in yields to any login but the one that it renews.
	automatic bool
	login     string
}

func (c *Client) arrival() arrival { return arrival{signOuts: c.renewal.signOuts.Load()} }

// install seats s, unless it has been overtaken since a.
func (c *Client) install(ctx context.Context, s *session, a arrival) error {
	var login string
	err := c.record(ctx, func(state *tokenstate.State) error {
		if c.renewal.signOuts.Load() != a.signOuts || a.automatic && state.Login != "" && state.Login != a.login {
			return errUserChanged
		}
		c.seat(state, s)
		c.renewal.resumed.Store(a.signOuts)
		login = state.Login
		return nil
	})
	if err != nil {
		return err
	}
	c.queue.dismiss(func(l *line) bool { return l.job == "" && l.login != login }, errUserChanged)
	c.tell(ctx)
	return nil
}

// adopt keeps the session and the user of a reply, and token if it is not nil.
func (c *Client) adopt(ctx context.Context, res result, token *tokenstate.Token) error {
	if res.sent == nil || res.Session() == "" && res.User == nil && token == nil {
		return nil
	}
	var next *session
	if jwt := res.Session(); jwt != "" {
		var err error
		if next, err = c.parseSession(jwt); err != nil {
			return fmt.Errorf("stepup: the session in the reply: %w", err)
		}
	}
	if next != nil && next.user != res.sent.user || res.User != nil && res.sent.user != "" && res.User.ID != res.sent.user {
		return errors.New("stepup: the reply is for another user, and was ignored")
	}
	advance := func(state *tokenstate.State) {
		held, _ := c.sessionOf(state)
		if held != nil && held.login == res.sent.login && next != nil && next.lacks == nil && next.follows(held, res.sent) {
			c.put(state, *next)
		}
	}
	err := c.record(ctx, func(state *tokenstate.State) error {
		if state.Login != res.sent.login {
			return errUserChanged
		}
		if advance(state); token != nil {
			state.Add(*token, c.now())
		}
		return nil
	})
	if err != nil {
		if next != nil && !errors.Is(err, errUserChanged) {
			// The old session may be dead, so the new one must not be lost.
			c.debt.owed.CompareAndSwap(nil, &owed{session: next, apply: advance})
		}
		return err
	}
	c.profile.keep(res.sent.login, res.ticket, res.User)
	c.tell(ctx)
	return nil
}

// follows reports whether s, which answered a call made with sent, should
// replace held. It should not if it is older, or if it only prolongs a session
// that a refresh has ended since: iat is too coarse to show that.
func (s *session) follows(held, sent *session) bool {
	return !s.issued.Before(held.issued) && (held.id == sent.id || s.id != sent.id)
}
