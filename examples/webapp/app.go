package main

import (
	"context"
	"crypto/rand"
	"embed"
	"maps"
	"net/http"
	"sync"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/stepuptest"
)

//go:embed page.html static
var files embed.FS

const (
	cookieName = "visitor"
	idleLimit  = 2 * time.Hour
	maxForm    = 64 << 10
)

type app struct {
	sandbox *stepuptest.Server
	host    string
	email   string // of the sandbox user that the sign-in form suggests

	mu       sync.Mutex
	visitors map[string]*visitor
}

// visitor is one browser. Its cookie is a random name for this, and nothing more.
type visitor struct {
	lastSeen time.Time // guarded by app.mu

	mu        sync.Mutex
	client    *stepup.Client // it has no Prompt, so a step-up comes back as an error
	challenge *stepup.Challenge
	pending   *stepup.Pending // a fleet would store its text
	retry     action          // what to do again once the proof is finished
	codes     []string        // recovery codes, which are shown once
	notice    string
	problem   string
}

// action is what a form asks for.
type action func(context.Context, *visitor, *http.Request) error

func newApp(sandbox *stepuptest.Server, host string) *app {
	return &app{sandbox: sandbox, host: host, email: sandbox.NewUser().Email, visitors: map[string]*visitor{}}
}

func (a *app) handler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /static/", http.FileServerFS(files))
	mux.HandleFunc("GET /{$}", a.withVisitor(a.show))
	for path, act := range map[string]action{
		"/signin": signIn, "/signout": signOut, "/export": export, "/enrol": enrol,
		"/choose": choose, "/answer": answer, "/resend": resend, "/cancel": cancel,
	} {
		mux.HandleFunc("POST "+path, a.withVisitor(func(w http.ResponseWriter, r *http.Request, v *visitor) {
			r.Body = http.MaxBytesReader(w, r.Body, maxForm)
			v.perform(r, act)
			http.Redirect(w, r, "/", http.StatusSeeOther)
		}))
	}
	sameSite := http.NewCrossOriginProtection().Handler(mux)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Host != a.host { // another site's name that resolves to this machine
			http.Error(w, "Open http://"+a.host, http.StatusMisdirectedRequest)
			return
		}
		w.Header().Set("Content-Security-Policy", "default-src 'self'; form-action 'self'; frame-ancestors 'none'")
		w.Header().Set("Cache-Control", "no-store")
		sameSite.ServeHTTP(w, r)
	})
}

func (a *app) withVisitor(next func(http.ResponseWriter, *http.Request, *visitor)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		v, err := a.visitor(w, r)
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		v.mu.Lock()
		defer v.mu.Unlock()
		next(w, r, v)
	}
}

func (a *app) visitor(w http.ResponseWriter, r *http.Request) (*visitor, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	maps.DeleteFunc(a.visitors, func(_ string, v *visitor) bool { return time.Since(v.lastSeen) > idleLimit })
	var v *visitor
	if cookie, err := r.Cookie(cookieName); err == nil && a.visitors[cookie.Value] != nil {
		v = a.visitors[cookie.Value]
		if v.lastSeen = time.Now(); r.URL.Path != "/signin" {
			return v, nil
		}
		delete(a.visitors, cookie.Value) // a cookie planted before a sign-in is worthless after it
	} else {
		cfg := a.sandbox.Config()
		cfg.Origin = "http://" + a.host
		client, err := stepup.New(cfg)
		if err != nil {
			return nil, err
		}
		v = &visitor{client: client, lastSeen: time.Now()}
	}
	name := rand.Text()
	a.visitors[name] = v
	//nolint:gosec // plain http on loopback; behind https, add Secure
	http.SetCookie(w, &http.Cookie{Name: cookieName, Value: name, Path: "/", HttpOnly: true, SameSite: http.SameSiteStrictMode})
	return v, nil
}
