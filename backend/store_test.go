package backend_test

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
)

// spyStore is a memory store that shows what was written, and can be made to fail.
type spyStore struct {
	backend.Store
	failure error

	mu      sync.Mutex
	current map[string]string
	history []string
}

func newSpyStore() *spyStore {
	return &spyStore{Store: backend.NewMemory(0), current: map[string]string{}}
}

func (s *spyStore) Load(ctx context.Context, key string) ([]byte, error) {
	if s.failure != nil {
		return nil, s.failure
	}
	return s.Store.Load(ctx, key)
}

func (s *spyStore) Update(ctx context.Context, key string, change func([]byte) ([]byte, time.Duration, error)) error {
	if s.failure != nil {
		return s.failure
	}
	return s.Store.Update(ctx, key, func(old []byte) ([]byte, time.Duration, error) {
		_, _, _ = change(old) // as after a race that was lost
		value, ttl, err := change(old)
		if err == nil {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.current[key], s.history = string(value), append(s.history, string(value))
		}
		return value, ttl, err
	})
}

func (s *spyStore) values() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.current)
}

// lose deletes the values whose keys begin with prefix.
func (s *spyStore) lose(t *testing.T, prefix string) {
	for key := range s.values() {
		if strings.HasPrefix(key, prefix) {
			put(t, s, key, "", 0)
		}
	}
}

func (s *spyStore) saw(secret string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(s.history, func(value string) bool { return strings.Contains(value, secret) })
}

func (s *spyStore) tokens(t *testing.T) (all []tokenstate.Token) {
	for key, value := range s.values() {
		if strings.HasPrefix(key, "tokens:") && value != "" {
			var stored struct{ Value tokenstate.State }
			rig.OK(t, json.Unmarshal([]byte(value), &stored))
			all = append(all, stored.Value.Tokens...)
		}
	}
	return all
}

func put(t *testing.T, store backend.Store, key, value string, ttl time.Duration) {
	rig.OK(t, store.Update(t.Context(), key, func([]byte) ([]byte, time.Duration, error) { return []byte(value), ttl, nil }))
}

func get(t *testing.T, store backend.Store, key string) string {
	return string(rig.Must(store.Load(t.Context(), key))(t))
}

func TestMemoryKeepsTheStoreContract(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, refusal := backend.NewMemory(0), errors.New("no")
		put(t, store, "a", "kept", time.Minute)
		rig.Is(t, store.Update(t.Context(), "a", func([]byte) ([]byte, time.Duration, error) { return nil, 0, refusal }), refusal)
		put(t, store, "b", "deleted", time.Hour)
		put(t, store, "b", "", time.Hour)
		time.Sleep(time.Minute - 1)
		rig.Equal(t, get(t, store, "a")+get(t, store, "b"), "kept")
		time.Sleep(time.Nanosecond)
		rig.Equal(t, get(t, store, "a"), "")

		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		rig.Is(t, rig.Err(store.Load(ctx, "a")), context.Canceled)
		rig.Is(t, store.Update(ctx, "a", nil), context.Canceled)
	})
}

func TestEverythingThatIsStoredExpires(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		store := newSpyStore()
		p := newApp(r, withStore(store)).signIn()
		p.prove(p.post("/unlink/"+r.Spare()), stepup.KindEmail)
		p.post("/export").challenged()
		rig.Equal(t, len(store.values()), 3)
		time.Sleep(10 * time.Minute)
		for key := range store.values() {
			rig.Equal(t, get(t, store, key), "")
		}
	})
}

func TestStoreThatIsDownFailsOnlyWhatNeedsIt(t *testing.T) {
	store := newSpyStore()
	p := newApp(rig.New(t), withStore(store)).signIn()
	p.prove(p.post("/withdraw/5"), stepup.KindEmail)
	ch := p.post("/export")
	token := p.ownToken(stepup.ScopeWalletExport)
	store.failure = tokenstate.ErrUnavailable
	p.post("/me").is(200)
	p.with(elevated, token).post("/export").is(200)
	p.post("/withdraw/5").is(503)
	p.choose(ch, stepup.KindEmail).is(503)
	p.answer(ch, "123456").is(503)
	store.failure = nil
	p.post("/withdraw/5").is(200)
	p.prove(ch, stepup.KindEmail)
}

func TestProofWhoseTokenCannotBeStoredIsNotReportedDone(t *testing.T) {
	store := newSpyStore()
	p := newApp(rig.New(t), withStore(store)).signIn()
	p.prove(p.post("/withdraw/5"), stepup.KindEmail)
	for key := range store.values() {
		if strings.HasPrefix(key, "tokens:") {
			put(t, store, key, "damaged", time.Hour)
		}
	}
	ch := p.post("/withdraw/5").challenged()
	p.choose(ch, stepup.KindEmail).is(200)
	p.answer(ch, p.code(ch, stepup.KindEmail)).is(500)
}

// failingLoads is a store whose loads of tokens fail while fail is set.
type failingLoads struct {
	backend.Store
	fail bool
}

func (s *failingLoads) Load(ctx context.Context, key string) ([]byte, error) {
	if s.fail && strings.HasPrefix(key, "tokens:") {
		return nil, tokenstate.ErrUnavailable
	}
	return s.Store.Load(ctx, key)
}

func TestOneFailedLoadDoesNotWasteAProof(t *testing.T) {
	store := &failingLoads{Store: backend.NewMemory(0)}
	p := newApp(rig.New(t), withStore(store)).signIn()
	p.prove(p.post("/export"), stepup.KindEmail)
	ch := p.post("/withdraw/5")
	p.choose(ch, stepup.KindEmail).is(200)
	store.fail = true
	p.answer(ch, p.code(ch, stepup.KindEmail)).is(204)
	store.fail = false
	p.post("/withdraw/5").is(200)
	p.post("/export").is(200)
}

func TestValueOfANewerReleaseIsLeftAlone(t *testing.T) {
	store := newSpyStore()
	p := newApp(rig.New(t), withStore(store)).signIn()
	p.post("/export").challenged()
	for key := range store.values() {
		put(t, store, key, `{"v":2}`, time.Hour)
		p.post("/export").is(500)
		rig.Equal(t, get(t, store, key), `{"v":2}`)
	}
}
