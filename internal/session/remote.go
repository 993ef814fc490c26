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

// remote makes the requests that are about a session itself.
type remote struct {
	api *api.Client
	log *slog.Logger
}

// call makes a request with s, and decodes the reply into out unless that is nil.
func (r remote) call(ctx context.Context, s *Session, method, path string, out any) (api.Result, error) {
	return r.api.Do(ctx, api.Call{Method: method, Path: path, Bearer: s.Bearer, User: s.User, Out: out})
}

// verify asks Dynamic whether it accepts s. If not, the error is ErrSessionExpired.
func (r remote) verify(ctx context.Context, s *Session) error {
	var user wire.User
	_, err := r.call(ctx, s, http.MethodGet, "users", &user)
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

// revoke ends a session. It is no error if that has been done.
func (r remote) revoke(ctx context.Context, s *Session) error {
	if _, err := r.call(ctx, s, http.MethodPost, "revoke", nil); !isRefusal(err) {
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
