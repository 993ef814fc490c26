package integration

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/argon2"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/rawsig"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/internal/wire"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/mpc/node"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

// browserRequest is the input of testdata/browser/backup.mjs.
type browserRequest struct {
	Action        string          `json:"action"`
	Root          string          `json:"root"`
	EnvironmentID string          `json:"environmentId"`
	Password      string          `json:"password,omitempty"`
	Share         json.RawMessage `json:"share,omitempty"`
	Session       string          `json:"session,omitempty"`
	SignedSession string          `json:"signedSession,omitempty"`
}

func inBrowserPackage(t *testing.T, r *rig.Rig, request browserRequest) string {
	cmd := exec.Command(rig.Need(t, "node"), "testdata/browser/backup.mjs")
	if _, err := os.Stat("testdata/browser/node_modules/@dynamic-labs-wallet/browser"); err != nil {
		rig.Missing(t, "Dynamic's browser package (testdata/browser/install installs it)")
	}
	request.Root, request.EnvironmentID = strings.TrimSuffix(r.BaseURL, "/api/v0"), r.EnvironmentID
	var stderr bytes.Buffer
	cmd.Env = []string{} // no proxy
	cmd.Stdin, cmd.Stderr = bytes.NewReader(rig.Must(json.Marshal(request))(t)), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v\n%s%s", err, out, &stderr)
	}
	lines := strings.Split(strings.TrimSpace(string(out)), "\n")
	return lines[len(lines)-1]
}

func restoreWith(ctx context.Context, r *rig.Rig, c *stepup.Client, password string) (*wallet.Wallet, error) {
	return wallet.Open(ctx, wallet.Config{
		Client: c, Party: r.Party(), ID: r.User.WalletID,
		Password: func(context.Context, int) (string, error) { return password, nil },
	})
}

func TestWeOpenWhatTheBrowserPackageSeals(t *testing.T) {
	for _, password := range []string{"", "pässwörd 🍑"} {
		r := rig.New(t)
		envelope := inBrowserPackage(t, r, browserRequest{Action: "seal", Share: r.User.Share().Bytes(), Password: password})
		reply := wire.Recovered{KeyShares: []wire.KeyShare{{Location: "dynamic", HasPassword: password != "", Envelope: envelope}}}
		r.Inject(stepuptest.Fault{
			Route: "POST waas/*/keyShares/recover", Status: http.StatusOK, Body: string(rig.Must(json.Marshal(reply))(t)),
		})
		w := rig.Must(restoreWith(t.Context(), r, r.Client(), password))(t)
		rig.Equal(t, rig.Must(w.Export(t.Context()))(t).Address(), r.User.Wallet().Address)
	}
}

func TestTheBrowserPackageRestoresFromTheSandbox(t *testing.T) {
	for version, password := range map[string]string{"v1": "", "v2": "pässwörd 🍑", "v3": "pässwörd 🍑"} {
		r := rig.New(t)
		r.Configure(stepuptest.Settings{BackupVersion: version})
		r.User.Wallet().SetPassword(password)
		var nonce wire.Nonce
		_, body := rig.Do(t, r.Cfg.Base, r.Request(t.Context(), "GET nonce", ""))
		rig.OK(t, json.Unmarshal([]byte(body), &nonce))
		sign := func(text string) []byte {
			return rig.Must(rawsig.Sign(r.Cfg.SessionKey, crypto.SHA256, []byte(text)))(t)
		}
		id := rig.Must(claims.Parse(r.Cfg.Session))(t).SessionID

		rig.Equal(t, inBrowserPackage(t, r, browserRequest{
			Action: "restore", Password: password, Session: r.Cfg.Session,
			SignedSession: fmt.Sprintf("%x/%x/%s", sign(id), sign(nonce.Nonce), nonce.Nonce),
		}), string(r.User.Share().Bytes()))
	}
}

// BenchmarkRestore times an Open that restores, and the bare derivation, in turns.
func BenchmarkRestore(b *testing.B) {
	salt := make([]byte, 16)
	for version, derive := range map[string]func(){
		"v2": func() { _, _ = pbkdf2.Key(sha256.New, "password", salt, 1_000_000, 32) },
		"v3": func() { argon2.IDKey([]byte("password"), salt, 3, 64<<10, 2, 32) },
	} {
		b.Run(version, func(b *testing.B) {
			r := rig.New(b)
			r.Configure(stepuptest.Settings{BackupVersion: version})
			c := r.Client()
			rig.Must(restoreWith(b.Context(), r, c, ""))(b) // the sandbox seals it now
			var bare, whole time.Duration
			for b.Loop() {
				start := time.Now()
				derive()
				between := time.Now()
				rig.Must(restoreWith(b.Context(), r, c, ""))(b)
				bare, whole = bare+between.Sub(start), whole+time.Since(between)
			}
			b.ReportMetric(float64(whole)/float64(b.N), "ns/op")
			b.ReportMetric(float64(whole)/float64(bare), "x-derivation")
		})
	}
}

// BenchmarkRestore100AtOnce reports all the memory that the process has taken from the
// system, so run it alone.
func BenchmarkRestore100AtOnce(b *testing.B) {
	count := 100
	if testing.Short() {
		count = 4
	}
	r := rig.New(b)
	c := r.Client()
	for b.Loop() {
		rig.OK(b, rig.All(count, func(int) error { return rig.Err(restoreWith(b.Context(), r, c, "")) })...)
	}
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	b.ReportMetric(float64(stats.Sys>>20), "peak-MiB")
}

// TestLiveExport restores a test account's first embedded wallet, and exports its key
// in a real ceremony. Like TestLive, it runs only when asked.
func TestLiveExport(t *testing.T) {
	if os.Getenv("DYNAMIC_TEST_EXPORT") == "" {
		t.Skip("opt-in: see docs/protocol.md")
	}
	email, otp := testAccount(t)
	party := rig.Must(node.Start(t.Context(), node.Config{Dir: os.Getenv("DYNAMIC_NODE_DIR"), Relay: os.Getenv("DYNAMIC_RELAY")}))(t)
	defer party.Close()
	rig.OK(t, probeExport(t, stepup.Config{
		EnvironmentID: os.Getenv("DYNAMIC_ENVIRONMENT_ID"), Origin: os.Getenv("DYNAMIC_ORIGIN"),
		BaseURL: os.Getenv("DYNAMIC_BASE_URL"), BackupURL: os.Getenv("DYNAMIC_BACKUP_URL"),
	}, party, email, otp, os.Getenv("DYNAMIC_TEST_PASSWORD")))
}

// probeExport looks at the key's address, and at nothing else of it.
func probeExport(t *testing.T, cfg stepup.Config, party mpc.Party, email, otp, password string) (err error) {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	id := reauth.EmailIdentity(email, func(context.Context, stepup.CodeRequest) (string, error) { return otp, nil })
	cfg.Prompt, cfg.SessionKey = stepup.Auto(id.Method), rig.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t)
	client := rig.Must(stepup.New(cfg))(t)
	if err := client.SignIn(ctx, id); err != nil {
		return fmt.Errorf("sign-in: %w", err)
	}
	defer func() { err = errors.Join(err, client.SignOut(ctx)) }()
	for _, cred := range rig.Must(client.Credentials(ctx))(t) {
		if !cred.Embedded {
			continue
		}
		w, err := wallet.Open(ctx, wallet.Config{
			Client: client, Party: party, ID: cred.ID,
			Password: func(context.Context, int) (string, error) { return password, nil },
		})
		if err != nil {
			return fmt.Errorf("restore: %w", err)
		}
		key, err := w.Export(ctx)
		if err == nil && !strings.EqualFold(key.Address(), cred.Address) {
			err = fmt.Errorf("the key's address is %s, and the wallet's is %s", key.Address(), cred.Address)
		}
		return err
	}
	return errors.New("the test account has no embedded wallet: sign in once in a browser to make one")
}

func TestTheExportProbePassesAgainstTheSandboxAndReportsARefusal(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{OTP: "042917", BackupVersion: "v1"})
	rig.OK(t, probeExport(t, r.Config(), r.Party(), r.User.Email, "042917", ""))
	r.Count(rig.Export, 1)
	r.Count("POST revoke", 1)
	r.User.Wallet().SetPassword("plum")
	rig.Is(t, probeExport(t, r.Config(), r.Party(), r.User.Email, "042917", "pear"), wallet.ErrPassword)
}
