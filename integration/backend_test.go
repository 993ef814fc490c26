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
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

func TestOfficialJavaScriptClientHasTheBackendExportWithItsToken(t *testing.T) {
	node, modules := rig.Need(t, "node"), filepath.Join(os.TempDir(), "stepup-peer/node_modules")
	if _, err := os.Stat(filepath.Join(modules, "@dynamic-labs-sdk/client")); err != nil {
		rig.Missing(t, "Dynamic's JavaScript client (.ci/run installs it)")
	}
	dir := t.TempDir()
	rig.OK(t, os.CopyFS(dir, os.DirFS("testdata/peer")), os.Symlink(modules, filepath.Join(dir, "node_modules")))

	r := rig.New(t)
	r.Configure(stepuptest.Settings{OTP: "007311"})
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
	server := httptest.NewServer(b.Authenticate(mux))
	defer server.Close()

	given := rig.Must(json.Marshal(map[string]string{
		"baseUrl": r.BaseURL, "environmentId": r.EnvironmentID, "email": r.User.Email, "otp": "007311",
		"origin": stepuptest.Origin, "backend": server.URL,
	}))(t)
	out, err := exec.CommandContext(t.Context(), node, filepath.Join(dir, "page.mjs"), string(given)).CombinedOutput()
	if err != nil || !strings.Contains(string(out), "exported "+r.User.Wallet().Address) {
		t.Fatalf("%v\n%s", err, out)
	}
	r.Count(rig.Send, 3) // the page's own: the backend sent no code
}
