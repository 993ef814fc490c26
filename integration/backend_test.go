package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/backend/redis"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

// runPage has Dynamic's JavaScript client sign in and take a journey of page.mjs, in front
// of a backend's replicas. It returns what the script printed.
func runPage(t *testing.T, r *rig.Rig, journey string, replicas ...http.Handler) string {
	node, modules := rig.Need(t, "node"), filepath.Join(os.TempDir(), "stepup-peer/node_modules")
	if _, err := os.Stat(filepath.Join(modules, "@dynamic-labs-sdk/client")); err != nil {
		rig.Missing(t, "Dynamic's JavaScript client (.ci/run installs it)")
	}
	dir := t.TempDir()
	rig.OK(t, os.CopyFS(dir, os.DirFS("testdata/peer")), os.Symlink(modules, filepath.Join(dir, "node_modules")))

	var urls []string
	for _, replica := range replicas {
		server := httptest.NewServer(replica)
		defer server.Close()
		urls = append(urls, server.URL)
	}
	r.Configure(stepuptest.Settings{OTP: "007311"})
	given := rig.Must(json.Marshal(map[string]any{
		"baseUrl": r.BaseURL, "environmentId": r.EnvironmentID, "email": r.User.Email, "otp": "007311",
		"origin": stepuptest.Origin, "replicas": urls,
	}))(t)
	script := filepath.Join(dir, "page.mjs")
	out, err := exec.CommandContext(t.Context(), node, script, journey, string(given)).CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return string(out)
}

func TestOfficialJavaScriptClientHasTheBackendExportWithItsToken(t *testing.T) {
	r := rig.New(t)
	b, mux := rig.Must(backend.New(backend.Config{Client: r.Config()}))(t), http.NewServeMux()
	mux.HandleFunc("POST /export", func(w http.ResponseWriter, req *http.Request) {
		ctx := req.Context()
		var key wallet.Key
		embedded, err := wallet.Open(ctx, wallet.Config{
			Client: backend.ClientFrom(ctx), Party: r.Party(), ID: r.User.WalletID, Share: r.User.Share(),
		})
		if err == nil {
			key, err = embedded.Export(ctx)
		}
		if b.Error(w, req, err); err == nil {
			fmt.Fprintf(w, `{"address":%q}`, key.Address())
		}
	})
	mux.HandleFunc("POST /withdraw", func(w http.ResponseWriter, req *http.Request) {
		b.Error(w, req, backend.ClientFrom(req.Context()).Confirm(req.Context(), stepup.Operation{Action: "withdraw"}))
	})
	out := runPage(t, r, "export", b.Authenticate(mux))
	rig.Equal(t, strings.Contains(out, "exported "+r.User.Wallet().Address), true)
	r.Count(rig.Send, 3) // the page's own: the backend sent no code
}

func TestOfficialJavaScriptClientConfirmsAWithdrawalAcrossReplicasOnRedis(t *testing.T) {
	r, addr := rig.New(t), rig.StartRedis(t).Addr
	var paid atomic.Int32
	replica := func() http.Handler {
		client := goredis.NewClient(&goredis.Options{Addr: addr})
		t.Cleanup(func() { _ = client.Close() })
		store := rig.Must(redis.New(redis.Config{Client: client, Key: make([]byte, 32)}))(t)
		b := rig.Must(backend.New(backend.Config{Client: r.Config(), Store: store, PageConfirms: true}))(t)
		mux := http.NewServeMux()
		mux.Handle("POST /proofs", b.Proofs())
		mux.HandleFunc("POST /withdraw", func(w http.ResponseWriter, req *http.Request) {
			op := stepup.Operation{Action: "withdraw", Target: "$25"}
			if err := backend.ClientFrom(req.Context()).Confirm(req.Context(), op); err != nil {
				b.Error(w, req, err)
				return
			}
			paid.Add(1)
		})
		return b.Authenticate(mux)
	}
	runPage(t, r, "withdraw", replica(), replica())
	rig.Equal(t, paid.Load(), 1)
	r.Count(rig.Send, 2) // the page's sign-in and its proof: the backend sent no code
}
