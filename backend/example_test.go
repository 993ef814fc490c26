package backend_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// setUp starts a sandbox in place of Dynamic, and a backend for it.
func setUp() (*stepuptest.Server, *backend.Backend) {
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	check(err)
	b, err := backend.New(backend.Config{Client: sandbox.Config()})
	check(err)
	return sandbox, b
}

// post makes a request as a page would, and prints the status of the reply.
func post(handler http.Handler, jwt, path, body string) []byte {
	req, w := httptest.NewRequest(http.MethodPost, path, strings.NewReader(body)), httptest.NewRecorder()
	req.Header.Set("Authorization", "Bearer "+jwt)
	handler.ServeHTTP(w, req)
	fmt.Println(path, w.Code)
	return w.Body.Bytes()
}

func Example() {
	sandbox, b := setUp()
	defer sandbox.Close()

	mux := http.NewServeMux()
	mux.Handle("POST /proofs", b.Proofs())
	mux.HandleFunc("POST /withdraw", func(w http.ResponseWriter, r *http.Request) {
		op := stepup.Operation{Action: "withdraw", Target: "$25"}
		if err := backend.ClientFrom(r.Context()).Confirm(r.Context(), op); err != nil {
			b.Error(w, r, err)
			return
		}
		fmt.Println("paid")
	})
	server := b.Authenticate(mux)

	// The page asks, is challenged, chooses its email, answers, and asks again.
	user := sandbox.NewUser()
	jwt := user.Config().Session
	var ch struct {
		Challenge   string
		Credentials []struct{ ID string }
	}
	check(json.Unmarshal(post(server, jwt, "/withdraw", ""), &ch))
	post(server, jwt, "/proofs", fmt.Sprintf(`{"challenge": %q, "credential": %q}`, ch.Challenge, ch.Credentials[0].ID))
	post(server, jwt, "/proofs", fmt.Sprintf(`{"challenge": %q, "answer": %q}`, ch.Challenge, sandbox.Inbox(user.Email)[0].Code))
	post(server, jwt, "/withdraw", "")
	// Output:
	// /withdraw 403
	// /proofs 200
	// /proofs 204
	// paid
	// /withdraw 200
}

func ExampleBackend_Verify() {
	sandbox, b := setUp()
	defer sandbox.Close()
	jwt := sandbox.NewUser().Config().Session

	user, err := b.Verify(context.Background(), jwt)
	fmt.Println(user.Scopes, err)
	_, err = b.Verify(context.Background(), jwt+"x")
	fmt.Println(errors.Is(err, stepup.ErrSessionExpired))
	// Output:
	// [user:basic] <nil>
	// true
}

func ExampleUser_Claims() {
	sandbox, b := setUp()
	defer sandbox.Close()
	user, err := b.Verify(context.Background(), sandbox.NewUser().Config().Session)
	check(err)

	var claims struct {
		Origin string `json:"aud"`
	}
	check(user.Claims(&claims))
	fmt.Println(claims.Origin)
	// Output: https://app.example.com
}

func ExampleConfig_pageConfirms() {
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	check(err)
	defer sandbox.Close()
	sandbox.SetPolicy("user:update", stepuptest.Policy{Enforced: true})
	b, err := backend.New(backend.Config{Client: sandbox.Config(), PageConfirms: true})
	check(err)
	withdraw := b.Authenticate(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		op := stepup.Operation{Action: "withdraw", Target: "$25"}
		b.Error(w, r, backend.ClientFrom(r.Context()).Confirm(r.Context(), op))
	}))

	// A client of this module stands in for Dynamic's SDK in the page.
	user := sandbox.NewUser()
	cfg := user.Config()
	cfg.Prompt = stepup.Auto(reauth.Email(user.Answer))
	page, err := stepup.New(cfg)
	check(err)

	var ch struct {
		Challenge string
		Scopes    []stepup.Scope
	}
	check(json.Unmarshal(post(withdraw, cfg.Session, "/withdraw", ""), &ch))
	token, err := page.Token(context.Background(), ch.Scopes[0])
	check(err)
	post(b.Proofs(), cfg.Session, "/proofs", fmt.Sprintf(`{"challenge": %q, "token": %q}`, ch.Challenge, token))
	post(withdraw, cfg.Session, "/withdraw", "")
	// Output:
	// /withdraw 403
	// /proofs 204
	// /withdraw 200
}

func ExampleBackend_Link() {
	sandbox, b := setUp()
	defer sandbox.Close()
	sandbox.SetPolicy(stepup.ScopeCredentialLink, stepuptest.Policy{}) // so that no challenge comes first

	mux := http.NewServeMux()
	mux.HandleFunc("POST /emails/{address}", func(w http.ResponseWriter, r *http.Request) {
		b.Link(w, r, stepup.Credential{Kind: stepup.KindEmail, Email: r.PathValue("address")})
	})

	post(b.Authenticate(mux), sandbox.NewUser().Config().Session, "/emails/ada@example.com", "")
	// Output: /emails/ada@example.com 202
}

func exportKey(ctx context.Context, party mpc.Party, walletID string, share mpc.Share) (wallet.Key, error) {
	w, err := wallet.Open(ctx, wallet.Config{Client: backend.ClientFrom(ctx), Party: party, ID: walletID, Share: share})
	if err != nil {
		return wallet.Key{}, err
	}
	return w.Export(ctx)
}

// An export is a call and an error check, like any other action.
func ExampleClientFrom_export() {
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	check(err)
	defer sandbox.Close()
	user := sandbox.NewUser()
	b, err := backend.New(backend.Config{Client: sandbox.Config()})
	check(err)

	export := b.Authenticate(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		key, err := exportKey(r.Context(), sandbox.Party(), user.WalletID, user.Share())
		if err != nil {
			b.Error(w, r, err)
			return
		}
		w.Header().Set("Cache-Control", "no-store")
		fmt.Fprint(w, key.Text())
	}))

	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/export", nil)
	r.Header.Set("Authorization", "Bearer "+user.Config().Session)
	export.ServeHTTP(w, r)
	fmt.Println(w.Code, strings.Contains(w.Body.String(), "step_up_required"))
	// Output: 403 true
}
