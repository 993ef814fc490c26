package backend_test

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

const (
	jwksRoute = "GET .well-known/jwks"
	elevated  = "X-Dyn-Elevated-Access-Token"
)

// app is a server as a user of the package would write it, on a sandbox.
type app struct {
	*rig.Rig
	*backend.Backend
	mux *http.ServeMux
}

func newApp(r *rig.Rig, options ...func(*backend.Config)) *app {
	cfg := backend.Config{Client: r.Cfg}
	cfg.Client.Session, cfg.Client.Prompt = "", nil
	for _, option := range options {
		option(&cfg)
	}
	a := &app{r, rig.Must(backend.New(cfg))(r.T), http.NewServeMux()}
	a.mux.Handle("/proofs", a.Proofs())
	a.handle("/me", func(*http.Request, *stepup.Client) error { return nil })
	a.handle("/credentials", func(req *http.Request, c *stepup.Client) error {
		return rig.Err(c.Credentials(req.Context()))
	})
	a.handle("/signout", func(req *http.Request, c *stepup.Client) error { return c.SignOut(req.Context()) })
	a.handle("/export", func(req *http.Request, c *stepup.Client) error { return r.Export(req.Context(), c) })
	a.handle("/unlink/{id}", func(req *http.Request, c *stepup.Client) error {
		return c.Unlink(req.Context(), req.PathValue("id"))
	})
	a.handle("/withdraw/{amount}", func(req *http.Request, c *stepup.Client) error {
		return c.Confirm(req.Context(), stepup.Operation{Action: "withdraw", Target: req.PathValue("amount")})
	})
	a.mux.Handle("/link", a.Authenticate(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		var cred stepup.Credential
		rig.OK(r.T, json.NewDecoder(req.Body).Decode(&cred))
		a.Link(w, req, cred)
	})))
	return a
}

// handle adds a route that answers 200 unless call fails.
func (a *app) handle(pattern string, call func(*http.Request, *stepup.Client) error) {
	a.mux.Handle(pattern, a.Authenticate(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		a.Error(w, r, call(r, backend.ClientFrom(r.Context())))
	})))
}

func withStore(store backend.Store) func(*backend.Config) {
	return func(cfg *backend.Config) { cfg.Store = store }
}

// page is a browser with one sign-in.
type page struct {
	app    *app
	user   *stepuptest.User
	header http.Header
}

// signIn returns a page with a new session of the app's user.
func (a *app) signIn() page { return a.signInAs(a.User) }

func (a *app) signInAs(user *stepuptest.User) page {
	return page{a, user, http.Header{}}.bearer(user.Config().Session)
}

func (p page) bearer(jwt string) page { return p.with("Authorization", "Bearer "+jwt) }

func (p page) jwt() string { return strings.TrimPrefix(p.header.Get("Authorization"), "Bearer ") }

func (p page) with(name, value string) page {
	p.header = p.header.Clone()
	p.header.Set(name, value)
	return p
}

// on returns the same page, talking to another replica.
func (p page) on(a *app) page {
	p.app = a
	return p
}

type reply struct {
	t      testing.TB
	status int
	header http.Header
	body   string

	Error, Message, Challenge, Operation, Kind, Data, AvailableAt string
	Scopes                                                        []string
	Credentials                                                   []struct{ ID, Kind, Label string }
}

func (p page) send(method, path string, body []byte) reply {
	req, w := httptest.NewRequest(method, "https://api.example.com"+path, bytes.NewReader(body)), httptest.NewRecorder()
	req.Header = p.header.Clone()
	p.app.mux.ServeHTTP(w, req)
	r := reply{t: p.app.T, status: w.Code, header: w.Header(), body: strings.TrimSpace(w.Body.String())}
	if r.body != "" {
		rig.OK(r.t, json.Unmarshal(w.Body.Bytes(), &r))
	}
	if strings.Contains(r.body, "eyJhbGci") {
		r.t.Errorf("a JWT has reached the page: %s", r.body)
	}
	return r
}

func (p page) post(path string) reply { return p.send(http.MethodPost, path, nil) }

func (p page) postJSON(path string, body any) reply {
	return p.send(http.MethodPost, path, rig.Must(json.Marshal(body))(p.app.T))
}

func (r reply) is(status int) reply {
	r.t.Helper()
	if r.status != status {
		r.t.Fatalf("status %d, want %d: %s", r.status, status, r.body)
	}
	return r
}

// challenged checks that the reply is a challenge.
func (r reply) challenged() reply {
	r.t.Helper()
	rig.Equal(r.t, r.is(403).Error, "step_up_required")
	return r
}

func (r reply) offers(kind stepup.Kind) string {
	for _, c := range r.Credentials {
		if c.Kind == string(kind) {
			return c.ID
		}
	}
	return ""
}

func (p page) choose(ch reply, kind stepup.Kind) reply {
	return p.postJSON("/proofs", map[string]string{"challenge": ch.Challenge, "credential": ch.offers(kind)})
}

func (p page) answer(ch reply, answer any) reply {
	return p.postJSON("/proofs", map[string]any{"challenge": ch.Challenge, "answer": answer})
}

// code returns the right code for the user's email, authenticator app or recovery code.
func (p page) code(ch reply, kind stepup.Kind) string {
	cred := stepup.Credential{ID: ch.offers(kind), Kind: kind, Email: p.user.Email}
	return rig.Must(p.user.Answer(p.app.T.Context(), stepup.CodeRequest{Credential: cred}))(p.app.T)
}

func (a *app) lastCode(to string) string {
	inbox := a.Inbox(to)
	return inbox[len(inbox)-1].Code
}

// prove answers a challenge with a code.
func (p page) prove(ch reply, kind stepup.Kind) {
	p.app.T.Helper()
	p.choose(ch.challenged(), kind).is(200)
	p.answer(ch, p.code(ch, kind)).is(204)
}

// statuses counts the replies to n requests that are made at once.
func statuses(n int, request func(i int) reply) map[int]int {
	got := make([]int, n)
	rig.All(n, func(i int) error {
		got[i] = request(i).status
		return nil
	})
	counts := map[int]int{}
	for _, status := range got {
		counts[status]++
	}
	return counts
}
