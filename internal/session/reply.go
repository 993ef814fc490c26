package session

import (
	"context"
	"errors"
	"fmt"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/tokenstate"
)

var errOtherUser = errors.New("stepup: the reply is for another user, and was ignored")

// parseReply parses the JWT in a reply to a call that was made with sent.
func parseReply(r *reader, jwt string, sent *Session) (*Session, error) {
	next, err := r.Parse(jwt)
	switch {
	case err != nil:
		return nil, fmt.Errorf("stepup: the session in the reply: %w", err)
	case next.User != sent.User:
		return nil, errOtherUser
	}
	return next, nil
}

// SaveReply keeps the session in the reply to a call that was made with snap, and token
// if it is not nil, in one write.
func (m *Manager) SaveReply(ctx context.Context, snap Snapshot, res api.Result, token *tokenstate.Token) error {
	if res.User != nil && snap.User() != "" && res.User.ID != snap.User() {
		return errOtherUser
	}
	next := snap.Session
	if res.Session != "" && res.Session != next.JWT() {
		var err error
		if next, err = parseReply(&m.reader, res.Session, snap.Session); err != nil {
			return err
		}
	}
	// A reply that repeats a seed is news too, because it shows that Dynamic accepts it.
	isNews := res.Session != "" && next.Unfinished == nil && (next != snap.Session || !snap.stored.Accepted())
	if !isNews && token == nil {
		return nil
	}
	err := m.store.save(ctx, snap.whileSignedIn(func(state *tokenstate.State) {
		if isNews {
			*state = applyReply(*state, *snap.stored, next)
		}
		if token != nil {
			state.Add(*token, m.clock.Now())
		}
	}))
	if err != nil && !errors.Is(err, ErrUserChanged) && isNews && !sameSession(next, snap.Session) {
		// The old session may have ended, so the new one must not be lost. The token
		// is not written again: if it did land, it may have been spent since.
		w := m.store.enqueue(next.life(), func(state tokenstate.State) tokenstate.State {
			return applyReply(state, *snap.stored, next)
		})
		background(func() { m.store.retry(ctx, w) })
	}
	m.notifier.notify(ctx, m.read)
	return err
}
