package delegation_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/rig"
)

var newKey = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 2048)) })

// withKeys returns a receiver whose Key is the first of keys, and whose OldKeys are the rest.
func withKeys(t testing.TB, store delegation.Store, keys ...crypto.Decrypter) app {
	cfg := config(t, store)
	cfg.Key, cfg.OldKeys = keys[0], keys[1:]
	return start(t, cfg)
}

func (a app) rewrap() int {
	a.t.Helper()
	return rig.Must(a.Rewrap(a.t.Context()))(a.t)
}

func TestOldSecretsAreAcceptedUnlessTheyAreEmpty(t *testing.T) {
	cfg := config(t, delegation.Dir(t.TempDir()))
	cfg.OldSecrets = []string{"", `""`, " old\n"}
	a := start(t, cfg)
	body := rig.Must(json.Marshal(revoked(wallet, noon)))(t)
	for signer, want := range map[string]int{secret: 200, "old": 200, "": 401, `""`: 401, "other": 401} {
		rig.Equal(t, a.request("POST", bytes.NewReader(body), sign(signer, body)).Code, want)
	}
}

func testRewrap(t *testing.T, a, b delegation.Store) {
	before, during := on(t, a), withKeys(t, b, newKey(), sampleKey(t))
	before.deliver(created(t, "one", noon, "1"), created(t, "two", noon, "2"), revoked("three", noon))
	grant := rig.Must(before.Grant(t.Context(), "one"))(t)
	rig.Equal(t, during.holds("one"), "1")
	during.deliver(created(t, "four", noon, "4")) // it is stored under the new key at once

	rig.Equal(t, during.rewrap(), 2)
	rig.Equal(t, during.rewrap(), 0)
	after := withKeys(t, a, newKey())
	rig.Equal(t, after.holds("one")+after.holds("two")+after.holds("three")+after.holds("four"), "12none4")
	rig.OK(t, after.Check(t.Context(), grant))
	rig.Says(t, rig.Err(before.Grant(t.Context(), "one")), "Config.OldKeys")
}

func TestRewrapChangesOnlyTheEncryptedKeysAndTheirIDs(t *testing.T) {
	store := delegation.Dir(t.TempDir())
	rig.Must(store.Swap(t.Context(), sampleName, nil, sample(t, "delegated-v1-638bd47.json")))(t)
	rig.Equal(t, withKeys(t, store, newKey(), sampleKey(t)).rewrap(), 1)
	_, stored := onlyRecord(t, store)
	keyFields := regexp.MustCompile(`,"(ek|kid)":"[^"]*"`)
	rig.Equal(t, string(keyFields.ReplaceAll(stored, nil)),
		string(keyFields.ReplaceAll(sample(t, "delegated-v1-638bd47.json"), nil)))
	rig.Equal(t, bytes.Contains(stored, []byte("kid")), false)
}

func TestAWebhookThatArrivesDuringRewrapIsKept(t *testing.T) {
	for want, event := range map[string]object{"b": created(t, wallet, later, "b"), "none": revoked(wallet, later)} {
		store := &faulty{Store: delegation.Dir(t.TempDir())}
		other := on(t, store.Store)
		other.deliver(created(t, wallet, noon, "a"))
		arrive := sync.OnceFunc(func() { other.deliver(event) })
		store.swap = func(write func() (bool, error)) (bool, error) { arrive(); return write() }
		withKeys(t, store, newKey(), sampleKey(t)).rewrap()
		rig.Equal(t, withKeys(t, store, newKey()).holds(wallet), want)
	}
}

func TestRewrapReturnsZeroOnlyOnceItsWritesAreDurable(t *testing.T) {
	store := &faulty{Store: delegation.Dir(t.TempDir())}
	on(t, store.Store).deliver(created(t, wallet, noon, "a"))
	a, notSynced := withKeys(t, store, newKey(), sampleKey(t)), errors.New("not synced")
	store.swap = func(write func() (bool, error)) (bool, error) {
		rig.OK(t, rig.Err(write()))
		return false, notSynced
	}
	for range 2 {
		rig.Is(t, rig.Err(a.Rewrap(t.Context())), notSynced)
		rig.Equal(t, a.holds(wallet), "a")
	}
	store.swap = func(write func() (bool, error)) (bool, error) { return write() }
	rig.Equal(t, a.rewrap(), 0)
}

// deniedKey is a key in a service that shows its public half, but will not decrypt.
type deniedKey struct{ crypto.Decrypter }

func (deniedKey) Decrypt(io.Reader, []byte, crypto.DecrypterOpts) ([]byte, error) {
	return nil, errors.New("access denied")
}

func TestNoShareIsMovedToAKeyThatCannotDecrypt(t *testing.T) {
	store := delegation.Dir(t.TempDir())
	before, a := on(t, store), withKeys(t, store, deniedKey{newKey()}, sampleKey(t))
	before.deliver(created(t, wallet, noon, "a"))
	rig.Says(t, rig.Err(a.Rewrap(t.Context())), wallet, "access denied")
	rig.Equal(t, a.post(created(t, wallet, later, "b")), http.StatusInternalServerError)
	rig.Equal(t, before.holds(wallet), "a")
}

func TestRewrapGoesOnPastRecordsThatItCannotOpen(t *testing.T) {
	store, ctx := delegation.Dir(t.TempDir()), t.Context()
	rig.Must(store.Swap(ctx, environment+".0", nil, []byte("{}")))(t)
	lostKey := rig.Must(rsa.GenerateKey(rand.Reader, 2048))(t)
	withKeys(t, store, lostKey, sampleKey(t)).deliver(created(t, "lost", noon, "x"))
	for i := range 4 {
		on(t, store).deliver(created(t, fmt.Sprint("w", i), noon, "a"))
	}
	a := withKeys(t, store, newKey(), sampleKey(t))
	changed, err := a.Rewrap(ctx)
	rig.Equal(t, changed, 4)
	rig.Says(t, err, "damaged", "wallet lost")
	rig.Equal(t, withKeys(t, store, lostKey).holds("lost"), "x")

	ended, cancel := context.WithCancel(ctx)
	cancel()
	rig.Is(t, rig.Err(a.Rewrap(ended)), context.Canceled)
}

// counted is a store that counts its reads.
type counted struct {
	delegation.Store
	reads atomic.Int32
}

func (c *counted) Load(ctx context.Context, name string) ([]byte, error) {
	c.reads.Add(1)
	return c.Store.Load(ctx, name)
}

func TestCheckReadsOnceAndOnlyGrantNeedsTheKey(t *testing.T) {
	store, ctx := &counted{Store: delegation.Dir(t.TempDir())}, t.Context()
	on(t, store).deliver(created(t, wallet, noon, "a"))
	grant := rig.Must(on(t, store).Grant(ctx, wallet))(t)
	a := withKeys(t, store, &remoteKey{sampleKey(t), func() { t.Error("the key was used") }})
	store.reads.Store(0)
	rig.OK(t, a.Check(ctx, grant))
	rig.Equal(t, store.reads.Load(), 1)
	rig.OK(t, rig.Err(a.Wallets(ctx)), a.Forget(ctx, wallet))
}
