package main

import (
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

const origin = "http://localhost:1234"

// signedIn returns a function that makes a request as a new user, from a page on site.
func signedIn(t *testing.T) func(route, site string) *httptest.ResponseRecorder {
	handler := rig.Must(newSite(&sandbox{Server: stepuptest.New(t), origin: origin}, ""))(t)
	var cookie string
	send := func(route, site string) *httptest.ResponseRecorder {
		method, url, _ := strings.Cut(strings.Replace(route, " /", " "+origin+"/", 1), " ")
		req, w := httptest.NewRequest(method, url, nil), httptest.NewRecorder()
		req.Header = http.Header{"Cookie": {cookie}, "Origin": {site}}
		handler.ServeHTTP(w, req)
		return w
	}
	cookie, _, _ = strings.Cut(send("POST /sandbox/signin", origin).Header().Get("Set-Cookie"), ";")
	return send
}

func TestEveryActionAsksForAProof(t *testing.T) {
	send := signedIn(t)
	_, listed, _ := strings.Cut(send("GET /api/credentials", origin).Body.String(), `"id":"`)
	id, _, _ := strings.Cut(listed, `"`)
	for _, route := range []string{
		"POST /api/export", "POST /api/wallets/0x" + strings.Repeat("1", 40), "POST /api/passkeys",
		"DELETE /api/credentials/" + id, "POST /api/withdraw?amount=5",
	} {
		if body := send(route, origin).Body.String(); !strings.Contains(body, `"step_up_required"`) {
			t.Errorf("%s: %s", route, body)
		}
	}
	rig.Equal(t, send("POST /api/withdraw?amount=-5", origin).Code, 400)
}

func TestOtherSitesAreRefused(t *testing.T) {
	send := signedIn(t)
	for _, route := range []string{"POST /api/signout", "POST /sandbox/signin", "POST /sandbox/address"} {
		rig.Equal(t, send(route, "http://localhost:9").Code, 403)
	}
	rig.Equal(t, send("GET http://rebound.example:1234/api/credentials", "").Code, 421)
	rig.Equal(t, send("GET /api/credentials", origin).Code, 200)
}

func TestGuideShowsThePagesWrapper(t *testing.T) {
	guide := string(rig.Must(os.ReadFile("../../docs/backend.md"))(t))
	rig.Equal(t, strings.Contains(guide, string(rig.Must(files.ReadFile("static/stepup.js"))(t))), true)
}
