package backend_test

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
)

var sampleTime = time.Date(2026, 12, 20, 12, 0, 0, 0, time.UTC)

// samplePage is the sign-in of the stored sample, at the moment that it was saved.
// The sandbox's ids are random, so Dynamic's replies are canned.
func samplePage(t *testing.T, store backend.Store) page {
	now := sampleTime
	token := rig.JWT(jwt.MapClaims{"scope": "user:update", "iat": now.Unix(), "exp": now.Unix() + 600})
	replies := map[string]string{
		"jwks":   `{"keys":[` + jwk(&testKey().PublicKey, "") + `]}`,
		"check":  `{"isRequired":true,"credentials":[{"id":"e","format":"email"}]}`,
		"users":  `{"id":"ada","verifiedCredentials":[{"id":"e","format":"email","email":"ada@example.com"}]}`,
		"create": `{"verificationUUID":"u"}`,
		"verify": `{"elevatedAccessToken":"` + token + `"}`,
	}
	a := newApp(rig.New(t), withStore(store), withPageConfirms, func(cfg *backend.Config) {
		cfg.Client.EnvironmentID, cfg.Client.Now = "env", func() time.Time { return now }
		cfg.Client.Base = rig.RoundTripFunc(func(req *http.Request) (*http.Response, error) {
			body := strings.NewReader(replies[path.Base(req.URL.Path)])
			return &http.Response{StatusCode: 200, Body: io.NopCloser(body), Request: req}, nil
		})
	})
	claims := jwt.MapClaims{"iss": "app.dynamicauth.com/env", "environment_id": "env", "exp": now.Unix() + 3600}
	return a.signIn().bearer(sign(t, session(a.Rig, claims)))
}

func sampleStore(t *testing.T, file string) backend.Store {
	var sample map[string]json.RawMessage
	rig.OK(t, json.Unmarshal(rig.Must(os.ReadFile(file))(t), &sample))
	store := backend.NewMemory(0)
	for key, value := range sample {
		put(t, store, key, string(value), time.Hour)
	}
	return store
}

// sampleToken returns an elevated token of the samples' user. Only its signature
// differs from one run to the next.
func sampleToken(t *testing.T, id string) string {
	token := jwt.NewWithClaims(jwt.SigningMethodRS256, jwt.MapClaims{
		"jti": id, "sub": "ada", "scope": userUpdate, "iat": sampleTime.Unix(), "exp": sampleTime.Unix() + 600,
	})
	token.Header["kid"] = "test"
	return sign(t, token)
}

// The sample has an approval to withdraw 5, and a challenge to withdraw 6 whose
// code was sent and not answered.
func TestStoredSampleOpens(t *testing.T) {
	p := samplePage(t, sampleStore(t, "testdata/store-v1.json"))
	p.giveToken(reply{Challenge: "QW7L4PASAZTUTPFBMIAVT237PE"}, sampleToken(t, "new")).refusedToken()
	p.post("/withdraw/5").is(200)
	p.choose(p.post("/withdraw/7"), stepup.KindEmail).is(200)
	p.choose(p.post("/withdraw/8"), stepup.KindEmail).is(429)
	p.answer(reply{Challenge: "QW7L4PASAZTUTPFBMIAVT237PE"}, "123456").is(204)
	p.post("/withdraw/6").is(200)
}

// The sample has a spent token, and a challenge to withdraw 6 that takes a token.
func TestSampleOfSpentTokensOpens(t *testing.T) {
	p := samplePage(t, sampleStore(t, "testdata/spent-v1.json"))
	ch := reply{Challenge: "MHDSOIKPRJ6ZPTQ3TAJPUK2IIX"}
	p.giveToken(ch, sampleToken(t, "spent")).refusedToken()
	p.giveToken(ch, sampleToken(t, "new")).is(204)
	p.post("/withdraw/6").is(200)
}
