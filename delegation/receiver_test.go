package delegation_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/rig"
)

func TestOnlyASignedPostIsParsed(t *testing.T) {
	a := on(t, delegation.Dir(t.TempDir()))
	body := rig.Must(json.Marshal(created(t, wallet, noon, "a")))(t)
	good := sign(secret, body)
	for _, signature := range []string{
		"", "sha256=", good[len("sha256="):], good[:len(good)-2], good + "00", good + "z",
		sign("another secret", body), sign(secret, append(body, ' ')),
	} {
		rig.Equal(t, a.request("POST", bytes.NewReader(body), signature).Code, http.StatusUnauthorized)
	}
	rig.Equal(t, a.request("POST", strings.NewReader("not JSON"), good).Code, http.StatusUnauthorized)
	rig.Equal(t, a.postBytes([]byte("not JSON")), http.StatusBadRequest)
	put := a.request("PUT", bytes.NewReader(body), good)
	rig.Equal(t, fmt.Sprint(put.Code, put.Header()["Allow"]), "405 [POST]")
	rig.Equal(t, a.holds(wallet), "none")

	rig.Equal(t, a.request("POST", bytes.NewReader(body), good).Code, http.StatusOK)
	rig.Equal(t, a.holds(wallet), "a")
}

func TestTheBodyIsLimited(t *testing.T) {
	a := on(t, delegation.Dir(t.TempDir()))
	label := strings.Repeat("x", 350_000)
	body := rig.Must(json.Marshal(created(t, wallet, noon, label)))(t)
	body = append(body, bytes.Repeat([]byte(" "), 1<<20-len(body))...)
	rig.Equal(t, a.postBytes(append(body, ' ')), http.StatusRequestEntityTooLarge)
	rig.Equal(t, a.request("POST", rand.Reader, "").Code, http.StatusRequestEntityTooLarge) // it never ends
	rig.Equal(t, a.postBytes(body), http.StatusOK)
	rig.Equal(t, a.holds(wallet) == label, true)
}

func TestOtherEventsAreAcceptedAndIgnored(t *testing.T) {
	store := delegation.Dir(t.TempDir())
	on(t, store).deliver(
		object{"eventName": "ping"},
		object{"eventName": "wallet.delegation.signature", "data": object{"walletId": wallet}},
		object{"eventName": "user.created", "timestamp": 5, "data": []int{1}},
	)
	rig.Equal(t, len(rig.Must(store.List(t.Context()))(t)), 0)
}

func TestABadEventChangesNothing(t *testing.T) {
	a := on(t, delegation.Dir(t.TempDir()))
	a.deliver(created(t, wallet, noon, "good"))
	otherKey := rig.Must(rsa.GenerateKey(rand.Reader, 2048))(t)
	const share, apiKey = "encryptedDelegatedShare", "encryptedWalletApiKey"
	for _, c := range []struct {
		path   string
		value  any
		status int
		both   bool // a revocation is refused for it too
	}{
		{"environmentId", "another", 403, true},
		{"environmentId", nil, 403, false},
		{"timestamp", nil, 400, true},
		{"timestamp", "2026-01-05T13:00:00", 400, true},
		{"timestamp", 1800000000, 400, true},
		{"data", nil, 400, true},
		{"data.walletId", "", 400, true},
		{"data.walletId", "../" + wallet, 400, true},
		{"data.walletId", strings.Repeat("w", 129), 400, true},
		{"data." + share, nil, 400, false},
		{"data." + apiKey, nil, 400, false},
		{"data." + share, seal(t, otherKey, "{}"), 500, false},
		{"data." + apiKey, seal(t, otherKey, "key"), 500, false},
		{"data." + share, seal(t, sampleKey(t), ""), 500, false},
		{"data." + share + ".alg", "none", 500, false},
		{"data." + share + ".iv", "", 500, false},
		{"data." + share + ".ct", "AAAA", 500, false},
		{"data." + share + ".tag", "AAAA", 500, false},
		{"data." + share + ".ek", "not base64", 500, false},
	} {
		events := []object{created(t, wallet, later, "bad")}
		if c.both {
			events = append(events, revoked(wallet, later))
		}
		for _, event := range events {
			parent, steps := event, strings.Split(c.path, ".")
			for _, step := range steps[:len(steps)-1] {
				parent = parent[step].(object)
			}
			parent[steps[len(steps)-1]] = c.value
			if status, label := a.post(event), a.holds(wallet); status != c.status || label != "good" {
				t.Fatalf("%s with %s = %v: got %d and the grant %s, want %d", event["eventName"], c.path, c.value, status, label, c.status)
			}
		}
	}
}

func TestEventsInEveryDocumentedFormAreTaken(t *testing.T) {
	cfg := config(t, delegation.Dir(t.TempDir()))
	cfg.EnvironmentID, cfg.Secret = " "+strings.ToUpper(environment), `"`+secret+"\"\r\n"
	a := start(t, cfg)
	for name, want := range map[string]stepup.Chain{"SOL": stepup.ChainSolana, "SVM": stepup.ChainSolana, "SUI": "SUI"} {
		event := created(t, name, noon, name)
		data := dataOf(event)
		event["userId"], data["userId"], data["chain"] = "user-2", nil, name
		envelope := data["encryptedDelegatedShare"].(object)
		envelope["alg"], envelope["kid"], envelope["iv"] = "RSA-OAEP-256", "key-1", envelope["iv"].(string)+"=="
		a.deliver(event)
		grant := rig.Must(a.Grant(t.Context(), name))(t)
		rig.Equal(t, grant.Chain, want)
		rig.Equal(t, grant.UserID, "user-2")
	}

	a.deliver(created(t, wallet, noon, "a"))
	rig.Equal(t, a.holds(strings.ToUpper(wallet)+"\n"), "a")
	bare := revoked(strings.ToUpper(wallet), later)
	delete(bare, "environmentId")
	a.deliver(bare)
	rig.Equal(t, a.holds(wallet), "none")
}

// faulty is a store whose Swap a test controls.
type faulty struct {
	delegation.Store
	swap func(write func() (bool, error)) (bool, error)
}

func (f *faulty) Swap(ctx context.Context, name string, old, next []byte) (bool, error) {
	return f.swap(func() (bool, error) { return f.Store.Swap(ctx, name, old, next) })
}

func TestAnEventIsAcknowledgedOnlyOnceItIsStored(t *testing.T) {
	store := &faulty{Store: delegation.Dir(t.TempDir())}
	var log bytes.Buffer
	var seen []string
	var a app
	cfg := config(t, store)
	cfg.Logger = slog.New(slog.NewTextHandler(&log, nil))
	cfg.OnChange = func(walletID string) { seen = append(seen, a.holds(walletID)) }
	a = start(t, cfg)
	body := rig.Must(json.Marshal(created(t, wallet, noon, "a")))(t)

	// The write lands but is not durable, so finding it there must not satisfy a repeat.
	store.swap = func(write func() (bool, error)) (bool, error) {
		rig.OK(t, rig.Err(write()))
		return false, errors.New("the disk is full")
	}
	for range 2 {
		reply := a.request("POST", bytes.NewReader(body), sign(secret, body))
		rig.Equal(t, fmt.Sprint(reply.Code, " ", reply.Body), "503 the event could not be stored\n")
	}
	rig.Equal(t, strings.Count(log.String(), "the disk is full"), 2)

	store.swap = func(write func() (bool, error)) (bool, error) { return write() }
	rig.Equal(t, a.postBytes(body), http.StatusOK)
	a.deliver(object{"eventName": "ping"}, revoked(wallet, later))
	rig.Equal(t, fmt.Sprint(seen), "[a none]")
}

// remoteKey is a key in a service that can misbehave.
type remoteKey struct {
	crypto.Decrypter
	before func()
}

func (k *remoteKey) Decrypt(rand io.Reader, msg []byte, opts crypto.DecrypterOpts) ([]byte, error) {
	k.before()
	return k.Decrypter.Decrypt(rand, msg, opts)
}

func TestAKeyThatHangsOrPanicsIsAnError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key := &remoteKey{sampleKey(t), func() {}}
		cfg := config(t, delegation.Dir(t.TempDir()))
		cfg.Key = key
		a := start(t, cfg)
		a.deliver(created(t, wallet, noon, "a"))
		grant := rig.Must(a.Grant(t.Context(), wallet))(t)

		key.before = func() { panic("the service's client is broken") }
		rig.Says(t, rig.Err(a.Grant(t.Context(), wallet)), "panicked")

		key.before = func() { <-t.Context().Done() }
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		rig.Is(t, rig.Err(a.Grant(ctx, wallet)), context.DeadlineExceeded)
		rig.Equal(t, a.post(created(t, wallet, later, "b")), http.StatusInternalServerError)

		// Neither of these needs the key.
		rig.OK(t, a.Check(t.Context(), grant))
		a.deliver(revoked(wallet, later))
	})
}

// edKey is a crypto.Decrypter that is not RSA.
type edKey struct{ crypto.Decrypter }

func (edKey) Public() crypto.PublicKey { return ed25519.PublicKey{} }

func TestBadArgumentsAreInvalidInput(t *testing.T) {
	for says, spoil := range map[string]func(*delegation.Config){
		"EnvironmentID": func(c *delegation.Config) { c.EnvironmentID = secret },
		"Secret":        func(c *delegation.Config) { c.Secret = "\n" },
		"Key is nil":    func(c *delegation.Config) { c.Key = nil },
		"ParseKey":      func(c *delegation.Config) { c.Key = (*rsa.PrivateKey)(nil) },
		"not an RSA":    func(c *delegation.Config) { c.Key = edKey{} },
		"OldKeys[1]":    func(c *delegation.Config) { c.OldKeys = []crypto.Decrypter{c.Key, nil} },
		"Store":         func(c *delegation.Config) { c.Store = nil },
		"path":          func(c *delegation.Config) { c.Store = delegation.Dir("") },
	} {
		cfg := config(t, delegation.Dir(t.TempDir()))
		spoil(&cfg)
		_, err := delegation.New(cfg)
		rig.Is(t, err, stepup.ErrInvalidInput)
		rig.Says(t, err, says)
	}
	a := on(t, delegation.Dir(t.TempDir()))
	for _, id := range []string{"", "../x", "a b", secret} {
		rig.Is(t, rig.Err(a.Grant(t.Context(), id)), stepup.ErrInvalidInput)
	}
	rig.Is(t, a.Check(t.Context(), delegation.Grant{}), stepup.ErrInvalidInput)
}

func TestSecretsAreNeverPrintedOrLogged(t *testing.T) {
	var out bytes.Buffer
	key := sampleRSAKey(t)
	cfg := config(t, delegation.Dir(t.TempDir()))
	parsed := cfg.Key
	cfg.Key, cfg.Logger = key, slog.New(slog.NewJSONHandler(&out, &slog.HandlerOptions{Level: slog.LevelDebug}))
	cfg.OldSecrets, cfg.OldKeys = []string{"hush"}, []crypto.Decrypter{key}
	a := start(t, cfg)
	a.deliver(created(t, wallet, noon, "hush"))
	grant := rig.Must(a.Grant(t.Context(), wallet))(t)
	for _, value := range []any{cfg, &cfg, a.Receiver, grant, &grant, []delegation.Grant{grant}, parsed} {
		fmt.Fprintf(&out, "%v %+v %#v %s\n", value, value, value, value)
		cfg.Logger.Info("value", "value", value)
	}
	rig.Equal(t, strings.Contains(out.String(), address), true)
	for _, hidden := range []string{"hush", secret, key.D.String()[:20]} {
		if strings.Contains(out.String(), hidden) {
			t.Errorf("the output has %q:\n%s", hidden, &out)
		}
	}
}

func TestAReceiverThatIsHeldByValuePrintsNoSecret(t *testing.T) {
	receiver := *on(t, delegation.Dir(t.TempDir())).Receiver
	type holder struct{ receiver delegation.Receiver } // fmt cannot call this field's methods
	for _, value := range []any{receiver, holder{receiver}} {
		for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q"} {
			out := fmt.Sprintf(verb, value)
			if strings.Contains(out, secret) || strings.Contains(out, fmt.Sprintf("%d", []byte(secret))) {
				t.Errorf("%s prints the secret of a %T", verb, value)
			}
		}
	}
}

func TestARevocationIsTakenWhateverItsOtherDataHolds(t *testing.T) {
	a := on(t, delegation.Dir(t.TempDir()))
	event := revoked(wallet, later)
	dataOf(event)["chain"], dataOf(event)["encryptedDelegatedShare"] = []string{"EVM"}, ""
	a.deliver(created(t, wallet, noon, "a"), event)
	rig.Equal(t, a.holds(wallet), "none")
}
