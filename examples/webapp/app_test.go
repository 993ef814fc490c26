package main

import (
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stepup-go/stepup"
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

func TestAnAmountIsReadAsTypedOrRefusedWithTheCause(t *testing.T) {
	for typed, want := range map[string]string{
		"25": "$25", "25.50": "$25.50", "25.5": "$25.50", "25.05": "$25.05", "25.": "$25", " $25 ": "$25",
		"1,000": "$1000", "$ 10,000.00": "$10000", "010": "$10", "1": "$1",
	} {
		rig.Equal(t, rig.Must(parseAmount(typed))(t).String(), want)
	}
	for cause, amounts := range map[string][]string{
		"a number of dollars": {"", "$", ".", "-5", "25,50", "0,100", "1,0000", "1e3", "1 000", "€25", "1.000,00"},
		"two digits":          {"1.000", "25.505"},
		"from 1 to 10,000":    {"0", ".99", "10,000.01", strings.Repeat("9", 30)},
	} {
		for _, typed := range amounts {
			_, err := parseAmount(typed)
			rig.Is(t, err, stepup.ErrInvalidInput)
			rig.Says(t, err, cause)
		}
	}
}

func TestThePagesWrapper(t *testing.T) {
	node := exec.CommandContext(t.Context(), rig.Need(t, "node"), "--test", "stepup.test.js")
	rig.Must(os.ReadFile("stepup.test.js"))(t) // so that go test notices a change to it
	if out, err := node.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
