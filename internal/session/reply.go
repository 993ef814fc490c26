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
	next, err := r.parse(jwt)
	switch {
	case err != nil:
		return nil, fmt.Errorf("stepup: the session in the reply: %w", err)
	case next.User != sent.User:
		return nil, errOtherUser
	}
	return next, nil
}

// saveReply keeps the session in a reply, and token if it is not nil, in one write.
func saveReply(ctx context.Context, r *reader, snap Snapshot, res api.Result, token *tokenstate.Token) error {
	if res.User != nil && snap.User() != "" && res.User.ID != snap.User() {
		return errOtherUser
	}
	next := snap.Session
	if res.Session != "" && res.Session != next.JWT() {
		var err error
		if next, err = parseReply(r, res.Session, snap.Session); err != nil {
			return err
		}
	}
	// A JWT that is proved for the first time is worth recording, even if it is not new.
	isNews := res.Session != "" && next.Unfinished == nil && (next != snap.Session || !snap.view.accepted)
	if !isNews && token == nil {
		return nil
	}
	sent := snap.record()
	applySession := func(state tokenstate.State) tokenstate.State {
		if !isNews {
			return state
		}
		return applyReply(state, sent, next)
	}
	err := r.store.save(ctx, func(state tokenstate.State) (tokenstate.State, error) {
		if !snap.isIn(state) {
			return state, ErrUserChanged
		}
		if state = applySession(state); token != nil {
			state.Add(*token, r.clock.Now())
		}
		return state, nil
	})
	if err != nil && !errors.Is(err, ErrUserChanged) && isNews && !sameSession(next, snap.Session) {
		// The old session may have ended, so the new one must not be lost. The token
		// is not written again: if it did land, it may have been spent since.
		go r.store.retry(context.WithoutCancel(ctx), r.store.enqueue(next.life(), applySession))
	}
	r.notify(ctx)
	return err
}
