package backend_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"syscall"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
)

// faultyStore calls onLoad and onUpdate, if they are set, before it does its work.
type faultyStore struct {
	backend.Store
	onLoad, onUpdate func(context.Context) error
}

func (s *faultyStore) Load(ctx context.Context, key string) ([]byte, error) {
	if s.onLoad != nil {
		if err := s.onLoad(ctx); err != nil {
			return nil, err
		}
	}
	return s.Store.Load(ctx, key)
}

func (s *faultyStore) Update(ctx context.Context, key string,
	change func([]byte) ([]byte, time.Duration, error)) error {
	if s.onUpdate != nil {
		if err := s.onUpdate(ctx); err != nil {
			return err
		}
	}
	return s.Store.Update(ctx, key, change)
}

func hang(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

// handleWithin adds routes under /timed whose requests have a deadline.
func (a *app) handleWithin(timeout time.Duration) {
	a.mux.HandleFunc("/timed/", func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), timeout)
		defer cancel()
		http.StripPrefix("/timed", a.mux).ServeHTTP(w, r.WithContext(ctx))
	})
}

func TestFrozenStoreFailsOnlyCallsThatNeedAStepUp(t *testing.T) {
	rig.Bubble(t, func(_ *testing.T, r *rig.Rig) {
		store := &faultyStore{Store: backend.NewMemory(0)}
		a := newApp(r, withStore(store))
		a.handleWithin(2 * time.Second)
		p := a.signIn()
		p.prove(p.post("/withdraw/5"), stepup.KindEmail)
		store.onLoad, store.onUpdate = hang, hang
		p.post("/timed/credentials").is(200)
		p.with(elevated, p.ownToken(stepup.ScopeCredentialUnlink)).post("/timed/unlink/" + a.Spare()).is(200)
		p.post("/timed/withdraw/5").is(504)
		p.post("/timed/signout").is(200)
		store.onLoad, store.onUpdate = nil, nil
		p.post("/withdraw/5").is(401) // the approval is still stored
	})
}

func TestSlowStoreServesARequestThatHasTime(t *testing.T) {
	rig.Bubble(t, func(_ *testing.T, r *rig.Rig) {
		slow := func(ctx context.Context) error {
			time.Sleep(3 * time.Second)
			return ctx.Err()
		}
		p := newApp(r, withStore(&faultyStore{Store: backend.NewMemory(0), onLoad: slow})).signIn()
		p.prove(p.post("/withdraw/5"), stepup.KindEmail)
		p.post("/withdraw/5").is(200)
	})
}

func TestSignOutSucceedsWhenTheStoreTakesNoWrite(t *testing.T) {
	full := func(context.Context) error { return tokenstate.ErrUnavailable }
	panics := func(context.Context) error { panic("secret") }
	for _, fault := range []func(context.Context) error{full, hang, panics} {
		rig.Bubble(t, func(_ *testing.T, r *rig.Rig) {
			store := &faultyStore{Store: backend.NewMemory(0)}
			a := newApp(r, withStore(store))
			a.handleWithin(time.Second)
			p := a.signIn()
			p.prove(p.post("/export"), stepup.KindEmail)
			store.onUpdate = fault
			p.post("/timed/signout").is(200)
			p.post("/credentials").is(401)
			time.Sleep(5 * time.Second) // after which nothing is left retrying
		})
	}
}

func TestDynamicThatCannotBeReachedGives502(t *testing.T) {
	r, down := rig.New(t), false
	r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		if down {
			return nil, &net.OpError{Op: "dial", Err: syscall.ECONNREFUSED}
		}
		return next.RoundTrip(req)
	})
	a := newApp(r)
	a.handle("/raw", func(req *http.Request, c *stepup.Client) error {
		return rig.Err(c.HTTPClient().Do(r.Request(req.Context(), "GET users", "")))
	})
	a.handle("/database", func(*http.Request, *stepup.Client) error {
		cause := &net.OpError{Op: "dial", Err: errors.New("refused")}
		return fmt.Errorf("the app's own: %w", &url.Error{URL: "http://database.example", Err: cause})
	})
	p := a.signIn()
	p.prove(p.post("/withdraw/5"), stepup.KindEmail)
	ch := p.post("/export")
	p.choose(ch, stepup.KindEmail).is(200)
	down = true
	for _, got := range []reply{
		p.post("/credentials"), p.post("/export"), p.post("/withdraw/5"), p.post("/signout"), p.post("/raw"),
		p.choose(ch, stepup.KindEmail), p.answer(ch, p.code(ch, stepup.KindEmail)),
	} {
		rig.Equal(t, got.is(502).Error, "upstream")
	}
	p.post("/database").is(500)
	down = false
	p.prove(ch, stepup.KindEmail) // the send that failed is not counted
}

func TestPanicWhileKeysAreFetchedGives503(t *testing.T) {
	r := rig.New(t)
	r.Intercept("/jwks", func(*http.Request, http.RoundTripper) (*http.Response, error) { panic("secret") })
	newApp(r).signIn().post("/me").is(503)
}
