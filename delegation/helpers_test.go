package delegation_test

import (
	"bytes"
	"crypto"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"sync"
	"testing"

	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/rig"
)

const (
	environment = "53728749-0000-4000-8000-00000000000e"
	wallet      = "25193936-0000-4000-8000-00000000000a"
	address     = "0x00000000000000000000000000000000000000Aa"
	secret      = "dyn_aSampleWebhookSecret"

	noon  = "2026-01-05T12:00:00.000Z"
	later = "2026-01-05T12:00:01.000Z"
	last  = "2026-01-05T12:00:02.000Z"
)

// sampleKey guards nothing but the stored sample.
func sampleKey(t testing.TB) crypto.Decrypter { return rig.Must(readSampleKey())(t) }

var readSampleKey = sync.OnceValues(func() (crypto.Decrypter, error) {
	pem, err := os.ReadFile("testdata/sample-key.pem")
	if err != nil {
		return nil, err
	}
	return delegation.ParseKey(pem)
})

// object is JSON that a test is free to bend.
type object = map[string]any

func seal(t testing.TB, key crypto.Decrypter, plaintext string) object {
	aesKey, iv := make([]byte, 32), make([]byte, 16)
	rand.Read(aesKey)
	rand.Read(iv)
	gcm := rig.Must(cipher.NewGCMWithNonceSize(rig.Must(aes.NewCipher(aesKey))(t), len(iv)))(t)
	sealed := gcm.Seal(nil, iv, []byte(plaintext), nil)
	ek := rig.Must(rsa.EncryptOAEP(sha256.New(), rand.Reader, key.Public().(*rsa.PublicKey), aesKey, nil))(t)
	encode := base64.RawURLEncoding.EncodeToString
	return object{
		"alg": "HYBRID-RSA-AES-256", "iv": encode(iv), "ek": encode(ek),
		"ct": encode(sealed[:len(plaintext)]), "tag": encode(sealed[len(plaintext):]),
	}
}

func shareOf(label string) string { return `{ "secretShare": "share-` + label + `" }` }

// created is a delegation whose share and API key are told apart by label.
func created(t testing.TB, walletID, timestamp, label string) object {
	key := sampleKey(t)
	return object{
		"eventName": "wallet.delegation.created", "environmentId": environment, "timestamp": timestamp, "userId": nil,
		"data": object{
			"walletId": walletID, "userId": "user-1", "chain": "EVM", "publicKey": address,
			"encryptedDelegatedShare": seal(t, key, shareOf(label)),
			"encryptedWalletApiKey":   seal(t, key, "key-"+label),
		},
	}
}

func revoked(walletID, timestamp string) object {
	return object{
		"eventName": "wallet.delegation.revoked", "environmentId": environment, "timestamp": timestamp,
		"data": object{"walletId": walletID},
	}
}

func dataOf(event object) object { return event["data"].(object) }

func sign(secret string, body []byte) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write(body)
	return fmt.Sprintf("sha256=%x", mac.Sum(nil))
}

// app is a receiver under test.
type app struct {
	*delegation.Receiver
	t testing.TB
}

func config(t testing.TB, store delegation.Store) delegation.Config {
	return delegation.Config{EnvironmentID: environment, Secret: secret, Key: sampleKey(t), Store: store}
}

func start(t testing.TB, cfg delegation.Config) app { return app{rig.Must(delegation.New(cfg))(t), t} }

func on(t testing.TB, store delegation.Store) app { return start(t, config(t, store)) }

func (a app) request(method string, body io.Reader, signature string) *httptest.ResponseRecorder {
	req := httptest.NewRequestWithContext(a.t.Context(), method, "/webhook", body)
	req.Header.Set("x-dynamic-signature-256", signature)
	w := httptest.NewRecorder()
	a.ServeHTTP(w, req)
	return w
}

func (a app) postBytes(body []byte) int {
	return a.request(http.MethodPost, bytes.NewReader(body), sign(secret, body)).Code
}

func (a app) post(event object) int { return a.postBytes(rig.Must(json.Marshal(event))(a.t)) }

// deliver posts events that must be accepted.
func (a app) deliver(events ...object) {
	a.t.Helper()
	for _, event := range events {
		rig.Equal(a.t, a.post(event), http.StatusOK)
	}
}

// holds returns the label of a wallet's grant, or "none".
func (a app) holds(walletID string) string {
	a.t.Helper()
	grant, err := a.Grant(a.t.Context(), walletID)
	if errors.Is(err, delegation.ErrNotDelegated) {
		return "none"
	}
	rig.OK(a.t, err)
	label := grant.WalletAPIKey[len("key-"):]
	rig.Equal(a.t, string(grant.Share.Bytes()), shareOf(label))
	return label
}

// onlyRecord returns the name and the bytes of a store's one record.
func onlyRecord(t testing.TB, store delegation.Store) (string, []byte) {
	t.Helper()
	names := rig.Must(store.List(t.Context()))(t)
	if len(names) != 1 {
		t.Fatalf("the store has the records %q, want one", names)
	}
	return names[0], rig.Must(store.Load(t.Context(), names[0]))(t)
}
