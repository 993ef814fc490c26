package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

type browser struct {
	handler http.Handler
	cookie  string
}

func (b *browser) send(method, target, form string, header ...string) *httptest.ResponseRecorder {
	req, w := httptest.NewRequest(method, target, strings.NewReader(form)), httptest.NewRecorder()
	req.Header = http.Header{"Content-Type": {"application/x-www-form-urlencoded"}, "Cookie": {b.cookie}}
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	if b.handler.ServeHTTP(w, req); w.Header().Get("Set-Cookie") != "" {
		b.cookie, _, _ = strings.Cut(w.Header().Get("Set-Cookie"), ";")
	}
	return w
}

const site = "http://localhost:1234"

func TestFormsRefuseCrossSitePosts(t *testing.T) {
	r := rig.New(t)
	b := browser{handler: newApp(r.Server, "localhost:1234").handler()}
	for _, path := range []string{"/signin", "/signout", "/export", "/enrol", "/choose", "/answer", "/resend", "/cancel"} {
		rig.Equal(t, b.send("POST", site+path, "email=a@example.com", "Sec-Fetch-Site", "cross-site").Code, 403)
		rig.Equal(t, b.send("POST", site+path, "email=a@example.com", "Origin", "http://localhost:9").Code, 403)
		rig.Equal(t, b.send("POST", "http://rebound.example:1234"+path, "email=a@example.com").Code, 421)
		rig.Equal(t, b.send("GET", site+path, "").Code, 405)
		rig.Equal(t, b.send("POST", site+path, "", "Sec-Fetch-Site", "same-origin").Code, 303) // out of turn, and harmless
	}
	r.Count("", 0)
}

func TestAliasIsShownAsText(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{OTP: "007311"})
	b := browser{handler: newApp(r.Server, "localhost:1234").handler()}
	b.send("POST", site+"/signin", "email=a@example.com")
	b.send("POST", site+"/answer", "answer=007311")
	r.Inject(stepuptest.Fault{Route: "GET users/mfa/methods", Status: 200, Body: `{"passkeys":[{"id":"p","alias":"<script>\u001b\u202e"}]}`})
	rig.Equal(t, strings.Contains(b.send("GET", site+"/", "").Body.String(), `<li>passkey &lt;script&gt;\x1b\u202e</li>`), true)
}
