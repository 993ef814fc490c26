package keyring_test

import (
	"context"
	"crypto/ecdsa"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	gokeyring "github.com/zalando/go-keyring"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
	"github.com/stepup-go/stepup/tokenstate/keyring"
	"github.com/stepup-go/stepup/tokenstate/storetest"
)

// small is a keyring with the Windows limit on an entry.
type small struct {
	mu      sync.Mutex
	entries map[string]string
	dir     string
	onSet   func() error
}

func newSmall(t *testing.T) *small { return &small{entries: map[string]string{}, dir: t.TempDir()} }

func (k *small) open(t *testing.T) *keyring.Store {
	return rig.Must(keyring.New(keyring.Config{EnvironmentID: "env", Account: "default", LockDir: k.dir}))(t).Use(k)
}

func (k *small) Get(_, name string) (string, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if value, ok := k.entries[name]; ok {
		return value, nil
	}
	return "", gokeyring.ErrNotFound
}

func (k *small) Set(_, name, value string) error {
	if len(value) > 2560 {
		return gokeyring.ErrSetDataTooBig
	}
	if k.onSet != nil {
		if err := k.onSet(); err != nil {
			return err
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.entries[name] = value
	return nil
}

func (k *small) Delete(service, name string) error {
	_, err := k.Get(service, name)
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.entries, name)
	return err
}

func save(ctx context.Context, s tokenstate.Store, session string) error {
	return s.Update(ctx, func(state *tokenstate.State) error { state.Session = session; return nil })
}

func sessionIn(t *testing.T, s tokenstate.Store) string {
	return rig.Must(s.Load(t.Context()))(t).Session
}

func TestStoreKeepsTheContract(t *testing.T) {
	storetest.Run(t, func(t *testing.T) (a, b tokenstate.Store) {
		k := newSmall(t)
		return k.open(t), k.open(t)
	})
}

func TestSessionOfAnySizeFitsTheEntryLimit(t *testing.T) {
	k := newSmall(t)
	const framing = len(`{"version":1,"session":""}`)
	for _, step := range [][2]int{{2048 - framing, 1}, {2049 - framing, 3}, {2559, 3}, {2561, 3}, {16 << 10, 10}, {32<<10 - framing, 17}, {4000, 3}, {1, 1}, {0, 0}} {
		session := strings.Repeat("x", step[0])
		rig.OK(t, save(t.Context(), k.open(t), session))
		rig.Equal(t, sessionIn(t, k.open(t)) == session, true)
		rig.Equal(t, len(k.entries), step[1])
	}
	rig.Says(t, save(t.Context(), k.open(t), strings.Repeat("x", 32<<10-framing+1)), "32 KiB")
}

func TestWriteThatIsCutShortLeavesTheOldSessionWhole(t *testing.T) {
	old, next := strings.Repeat("o", 5000), strings.Repeat("n", 5000)
	for allowed := range 4 {
		k := newSmall(t)
		s := k.open(t)
		rig.OK(t, save(t.Context(), s, old))
		k.onSet = func() error {
			if allowed--; allowed < 0 {
				return errors.New("locked")
			}
			return nil
		}
		rig.Is(t, save(t.Context(), s, next), tokenstate.ErrNotSaved)
		rig.Equal(t, sessionIn(t, k.open(t)) == old && sessionIn(t, s) == next, true)

		k.onSet = nil // any later change makes up for it
		rig.OK(t, s.Update(t.Context(), func(*tokenstate.State) error { return nil }))
		rig.Equal(t, sessionIn(t, k.open(t)) == next, true)
	}
}

func TestLateWriteDoesNotUndoASignOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k := newSmall(t)
		s := k.open(t)
		rig.OK(t, save(t.Context(), s, "first"))
		thaw := make(chan struct{})
		k.onSet = func() error { <-thaw; return nil }
		start := time.Now()
		rig.Is(t, save(t.Context(), s, "late"), tokenstate.ErrUnavailable)
		rig.Is(t, save(t.Context(), s, ""), tokenstate.ErrNotSaved)
		rig.Equal(t, time.Since(start), 5*time.Second) // only the first call waited
		close(thaw)
		synctest.Wait()
		rig.Equal(t, sessionIn(t, s), "")
		rig.OK(t, s.Update(t.Context(), func(*tokenstate.State) error { return nil }))
		rig.Equal(t, len(k.entries), 0)
	})
}

func TestElevatedTokensStayInMemory(t *testing.T) {
	r, k := rig.New(t), newSmall(t)
	r.Cfg.Store = k.open(t)
	token := rig.Must(r.Client().Token(t.Context(), stepup.ScopeCredentialLink))(t)
	rig.Equal(t, strings.Contains(fmt.Sprint(k.entries, r.Cfg.Store), token), false)

	r.Cfg.Store, r.Cfg.Session = k.open(t), "" // the next run
	rig.OK(t, r.Client().Elevate(t.Context(), stepup.ScopeCredentialLink))
	r.Prompted(2)
}

func stored(t testing.TB) (entries map[string]string) {
	rig.OK(t, json.Unmarshal(rig.Must(os.ReadFile("testdata/entries-v1.json"))(t), &entries))
	return entries
}

func TestStoredSampleOpens(t *testing.T) {
	k := newSmall(t)
	k.entries = stored(t)
	state := rig.Must(k.open(t).Load(t.Context()))(t)
	rig.Equal(t, fmt.Sprintln(state.Session, state.Login, state.TOTPUsedUntil.Unix()), "sample-session sample-login 1800000030\n")
	key := rig.Must(k.open(t).DeviceKey(t.Context()))(t)
	public := key.Public().(*ecdsa.PublicKey)
	rig.Equal(t, public.Equal(rig.Must(ecdsa.ParseRawPrivateKey(public.Curve, []byte("a sample key that guards nothing")))(t).Public()), true)
	rig.Equal(t, maps.Equal(k.entries, stored(t)), true)

	k.entries["env:default:session"] = `{"version":1,"session":"inline"}`
	rig.Equal(t, sessionIn(t, k.open(t)), "inline")
}

func TestUnreadableEntryIsNeverOverwritten(t *testing.T) {
	for value, want := range map[string]string{`{"version":2}`: "newer release", `{"vers`: "damaged", `{"version":1,"slot":"a","parts":1}`: "damaged"} {
		k := newSmall(t)
		k.entries = map[string]string{"env:default:session": value, "env:default:device": value}
		s := k.open(t)
		rig.Says(t, rig.Err(s.Load(t.Context())), want)
		rig.Says(t, save(t.Context(), s, "new"), want)
		rig.Says(t, rig.Err(s.DeviceKey(t.Context())), want)
		rig.Equal(t, k.entries["env:default:session"]+k.entries["env:default:device"], value+value)
		rig.OK(t, s.Delete(t.Context()))
		rig.Equal(t, len(k.entries), 0)
	}
}

func FuzzStoredEntries(f *testing.F) {
	sample, dir := stored(f), f.TempDir()
	f.Add(sample["env:default:session"], sample["env:default:session:b0"], sample["env:default:device"])
	f.Fuzz(func(t *testing.T, head, part, device string) {
		k := &small{entries: maps.Clone(sample), dir: dir}
		k.entries["env:default:session"], k.entries["env:default:session:b0"], k.entries["env:default:device"] = head, part, device
		before := maps.Clone(k.entries)
		_, loadErr := k.open(t).Load(t.Context())
		_, keyErr := k.open(t).DeviceKey(t.Context())
		rig.Equal(t, errors.Is(errors.Join(loadErr, keyErr), tokenstate.ErrUnavailable), false)
		rig.Equal(t, maps.Equal(k.entries, before), true)
	})
}

func TestUnsavedSessionOutranksTheKeyringsAndIsWrittenLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k := newSmall(t)
		s := k.open(t)
		rig.OK(t, save(t.Context(), s, "dead"))
		k.onSet = func() error { return errors.New("locked") }
		rig.Is(t, save(t.Context(), s, "refreshed"), tokenstate.ErrNotSaved)
		k.onSet = nil
		rig.OK(t, k.open(t).Update(t.Context(), func(state *tokenstate.State) error { state.TOTPUsedUntil = time.Now(); return nil }))
		time.Sleep(time.Minute)
		rig.Equal(t, sessionIn(t, s), "refreshed")
		rig.Equal(t, sessionIn(t, k.open(t)), "refreshed")
	})
}

func TestBadConfigurationIsInvalidInput(t *testing.T) {
	for want, cfg := range map[string]keyring.Config{
		"Account":  {EnvironmentID: "e"},
		"too long": {EnvironmentID: "e", Account: strings.Repeat("a", 255)},
		"Timeout":  {EnvironmentID: "e", Account: "a", Timeout: -1},
	} {
		err := rig.Err(keyring.New(cfg))
		rig.Says(t, err, want)
		rig.Is(t, err, stepup.ErrInvalidInput)
	}
}

func TestTheSessionKeyIsAnotherKeyThatLastsUntilDelete(t *testing.T) {
	k := newSmall(t)
	k.entries = stored(t) // from before there were session keys
	public := func() *ecdsa.PublicKey {
		return rig.Must(k.open(t).SessionKey(t.Context()))(t).Public().(*ecdsa.PublicKey)
	}
	made := public()
	rig.Equal(t, made.Equal(public()), true)
	rig.Equal(t, made.Equal(rig.Must(k.open(t).DeviceKey(t.Context()))(t).Public()), false)
	rig.OK(t, k.open(t).Delete(t.Context()))
	rig.Equal(t, len(k.entries), 0)

	rig.OK(t, json.Unmarshal(rig.Must(os.ReadFile("testdata/session-key-v1.json"))(t), &k.entries))
	sample := rig.Must(ecdsa.ParseRawPrivateKey(made.Curve, []byte("a session key, for no one at all")))(t)
	rig.Equal(t, public().Equal(sample.Public()), true)
}
