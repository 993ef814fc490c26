package session_test

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/tokenstate"
)

// hookedStore runs a function before its next update, whose error fails that update.
type hookedStore struct {
	tokenstate.Memory
	hook atomic.Pointer[func() error]
}

func (s *hookedStore) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	if hook := s.hook.Swap(nil); hook != nil {
		if err := (*hook)(); err != nil {
			return err
		}
	}
	return s.Memory.Update(ctx, change)
}

func TestCallWaitsForASignInThatIsBeingStored(t *testing.T) {
	for _, hasIdentity := range []bool{false, true} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			ctx, store, bob := t.Context(), new(hookedStore), r.NewUser()
			var told []string
			r.Cfg.Store, r.Cfg.OnSession = store, func(jwt string) { told = append(told, jwt) }
			if hasIdentity {
				r.Cfg.Identity = r.ByEmail()
			}
			c := r.Client()
			rig.Must(c.Credentials(ctx))(t)

			var meanwhile <-chan error
			store.hook.Store(new(func() error {
				meanwhile = rig.Go(func() error { return rig.Err(c.Credentials(ctx)) })
				synctest.Wait()
				return ctx.Err()
			}))
			rig.OK(t, c.SignIn(ctx, reauth.EmailIdentity(bob.Email, bob.Answer)))
			rig.OK(t, <-meanwhile)
			rig.Equal(t, rig.ClaimsOf(rig.Must(c.Session(ctx))(t)).Subject, bob.ID)
			rig.Equal(t, slices.Contains(told, ""), false)
			r.Count("POST emailVerifications/signin", 1)
		})
	}
}

func TestSetSessionThatNeverReachedTheStoreChangesNothing(t *testing.T) {
	r, ctx, store := rig.New(t), t.Context(), new(hookedStore)
	r.Cfg.Store = store
	first, second := r.Client(), r.Client()
	rig.Must(first.Credentials(ctx))(t)
	store.hook.Store(new(func() error { return tokenstate.ErrUnavailable }))
	rig.Is(t, second.SetSession(ctx, r.NewUser().Config().Session), tokenstate.ErrUnavailable)
	rig.OK(t, second.SignOut(ctx))
	rig.Is(t, rig.Err(first.Credentials(ctx)), stepup.ErrSessionExpired)
}
