package session_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
)

// panicking is a store in which one method panics, once it is named.
type panicking struct {
	tokenstate.Memory
	method atomic.Value
}

func (s *panicking) enter(method string) {
	if s.method.Load() == method {
		panic("a secret")
	}
}

func (s *panicking) Load(ctx context.Context) (tokenstate.State, error) {
	s.enter("Load")
	return s.Memory.Load(ctx)
}

func (s *panicking) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	s.enter("Update")
	return s.Memory.Update(ctx, change)
}

func (s *panicking) Lock(ctx context.Context, t tokenstate.Turn) (context.Context, func(), error) {
	s.enter("Lock")
	held, release, err := s.Memory.Lock(ctx, t)
	return held, func() { release(); s.enter("release") }, err
}

func TestPanicInAStoreIsAnErrorAndIsOutlasted(t *testing.T) {
	for _, method := range []string{"Load", "Update", "Lock", "release"} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			var log bytes.Buffer
			store := new(panicking)
			r.Cfg.Store, r.Cfg.Logger = store, slog.New(slog.NewTextHandler(&log, nil))
			c := r.Client()
			rig.OK(t, r.Sign(t.Context(), c))
			r.Advance(61 * time.Minute) // a refresh is due
			store.method.Store(method)
			err := errors.Join(r.Sign(t.Context(), c), c.SignOut(t.Context()))
			store.method.Store("")
			time.Sleep(time.Second)
			synctest.Wait()
			rig.Equal(t, rig.Must(store.Load(t.Context()))(t).Session, "")

			told := fmt.Sprint(err, &log)
			rig.Equal(t, strings.Contains(told, "Config.Store panicked"), method != "release")
			rig.Equal(t, strings.Contains(told, "a secret"), false)
		})
	}
}

func TestPanicInTheSessionListenerIsLogged(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		var log bytes.Buffer
		r.Cfg.Logger = slog.New(slog.NewTextHandler(&log, nil))
		r.Cfg.OnSession = func(jwt string) { panic(jwt) }
		c := r.Client()
		r.Advance(61 * time.Minute)
		rig.OK(t, r.Sign(t.Context(), c))
		synctest.Wait()
		r.Count(rig.Refresh, 1)
		rig.Equal(t, strings.Count(log.String(), "Config.OnSession panicked"), 1)
		rig.Equal(t, strings.Contains(log.String(), rig.SessionOf(t, c)), false)
	})
}
