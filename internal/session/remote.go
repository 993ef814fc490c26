package session

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/wire"
)

// remote makes the requests that verify, refresh and revoke a session.
type remote struct {
	api *api.Client
	log *slog.Logger
}

func (r remote) call(ctx context.Context, s *Session, method, path string) (api.Result, error) {
	return r.api.Do(ctx, api.Call{Method: method, Path: path, Bearer: s.Bearer, User: s.User})
}

// verify asks Dynamic whether it accepts s. If not, the error is ErrSessionExpired.
func (r remote) verify(ctx context.Context, s *Session) error {
	var user wire.User
	_, err := r.api.Do(ctx, api.Call{Method: http.MethodGet, Path: "users", Bearer: s.Bearer, User: s.User, Out: &user})
	if err == nil && s.User != "" && user.ID != s.User {
		err = fmt.Errorf("stepup: Dynamic answered for another user than the session names: %w", errs.ErrSessionExpired)
	}
	switch {
	case err == nil:
		r.log.DebugContext(ctx, "session accepted", "user", s.User)
	case isRefusal(err):
		r.log.InfoContext(ctx, "session refused", "user", s.User)
	}
	return err
}

func isRefusal(err error) bool { return errors.Is(err, errs.ErrSessionExpired) }

// refresh ends s, and returns the JWT that replaces it.
func (r remote) refresh(ctx context.Context, s *Session) (string, error) {
	res, err := r.call(ctx, s, http.MethodPost, "refresh")
	if err == nil && res.Session == "" {
		err = errors.New("the reply to the refresh has no session")
	}
	return res.Session, err
}

// revoke ends a session. It is no error if that has been done.
func (r remote) revoke(ctx context.Context, s *Session) error {
	if _, err := r.call(ctx, s, http.MethodPost, "revoke"); !isRefusal(err) {
		return err
	}
	return nil
}

// discard revokes a session that no store will hold. It only logs a failure.
func (r remote) discard(ctx context.Context, s *Session) {
	_ = outlive(ctx, func(ctx context.Context) error {
		if err := r.revoke(ctx, s); err != nil {
			r.log.WarnContext(ctx, "session not revoked", "user", s.User, "error", err)
		}
		return nil
	})
}
