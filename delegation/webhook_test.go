package delegation_test

import (
	"bytes"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/rig"
)

// logged returns a receiver on store, and its log.
func logged(t *testing.T, store delegation.Store) (app, *bytes.Buffer) {
	cfg, log := config(t, store), new(bytes.Buffer)
	cfg.Logger = slog.New(slog.NewTextHandler(log, nil))
	return start(t, cfg), log
}

func TestOnlyAPingPassesUnsigned(t *testing.T) {
	a, log := logged(t, delegation.Dir(t.TempDir()))
	a.deliver(object{"eventName": "ping"})
	rig.Equal(t, log.String(), "")
	for name, want := range map[string]int{
		"ping": 200, "Ping": 401, "": 401, "user.created": 401,
		"wallet.delegation.created": 401, "wallet.delegation.revoked": 401,
	} {
		event := created(t, wallet, noon, "a")
		event["eventName"] = name
		body := rig.Must(json.Marshal(event))(t)
		rig.Equal(t, a.request("POST", bytes.NewReader(body), sign("not yet known", body)).Code, want)
	}
	rig.Equal(t, strings.Count(log.String(), `WARN msg="delegation ping not verified"`), 1)
	rig.Equal(t, a.holds(wallet), "none")
}

func TestABodyThatAMiddlewareHasReadIsNamedAsTheCause(t *testing.T) {
	body := rig.Must(json.MarshalIndent(revoked(wallet, noon), "", " "))(t)
	for name, middleware := range map[string]func(*http.Request){
		"read":         func(req *http.Request) { _, _ = io.ReadAll(req.Body) },
		"closed":       func(req *http.Request) { _ = req.Body.Close() },
		"read in part": func(req *http.Request) { _, _ = req.Body.Read(make([]byte, 5)) },
		"chunked":      func(req *http.Request) { _, _ = io.ReadAll(req.Body); req.ContentLength = -1 },
		"encoded again": func(req *http.Request) {
			req.Body = io.NopCloser(bytes.NewReader(must(json.Marshal(revoked(wallet, noon)))))
		},
	} {
		t.Run(name, func(t *testing.T) {
			a, log := logged(t, delegation.Dir(t.TempDir()))
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
				middleware(req)
				a.ServeHTTP(w, req)
			}))
			req := rig.Must(http.NewRequestWithContext(t.Context(), "POST", server.URL, bytes.NewReader(body)))(t)
			req.Header.Set("x-dynamic-signature-256", sign(secret, body))
			status, _ := rig.Do(t, server.Client().Transport, req)
			server.Close()
			rig.Equal(t, status, http.StatusInternalServerError)
			rig.Equal(t, strings.Contains(log.String(), "middleware"), true)
		})
	}
}

func TestAShareSetOfAnotherTypeDoesNotCostTheShare(t *testing.T) {
	a, event := on(t, delegation.Dir(t.TempDir())), created(t, wallet, noon, "a")
	dataOf(event)["shareSetId"] = []int{1}
	a.deliver(event)
	rig.Equal(t, rig.Must(a.Grant(t.Context(), wallet))(t).ShareSetID, "")
}
