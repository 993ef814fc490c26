//go:build linux

package examples_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"

	"github.com/ethereum/go-ethereum/accounts/keystore"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

func TestExamples(t *testing.T) {
	dir := t.TempDir()
	if out, err := exec.Command("go", "build", "-o", dir, "./export", "./link", "./bot").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	// The developer's own DYNAMIC_ variables must not reach an example.
	command := func(name string, env ...string) *exec.Cmd {
		args := strings.Fields(name)
		cmd := exec.Command(filepath.Join(dir, args[0]), args[1:]...)
		cmd.Env = append([]string{"PATH=" + os.Getenv("PATH")}, env...)
		return cmd
	}

	for name, want := range map[string]map[string]int{
		"export": {"Prompt: confirm that you want to export": 1, "answers by itself": 3, "sandbox stood in": 1, "Signed out": 1},
		"link":   {"Prompt:": 1, "Linked wallet 0x": 1, "Unlinked wallet 0x": 1, "Proofs: 1\n": 1},
		// Of 22 payments, one fails, and four are over the allowance. The wallet whose payment
		// failed is not among those four.
		"bot": {
			" signed\n": 17, "failed, which": 1, "refused: it would pass": 4, "sandbox stood in": 1,
			"Rooms asked for: 18\nSign-ins:        3\nProofs:          3\n": 1,
		},
		"bot -single-use": {"Rooms asked for: 18\nSign-ins:        3\nProofs:          18\n": 1},
	} {
		t.Run(name+" with no terminal", func(t *testing.T) {
			out := string(rig.Must(command(name).Output())(t))
			for text, count := range want {
				if strings.Count(out, text) != count {
					t.Errorf("want %q %d times in:\n%s", text, count, out)
				}
			}
		})
	}

	t.Run("link on a terminal", func(t *testing.T) {
		cmd := command("link")
		typeCode(rig.StartTerminal(t, cmd))
		rig.OK(t, cmd.Wait())
	})

	t.Run("export shows the chosen wallet's address and no key, whatever the environment says", func(t *testing.T) {
		r := rig.New(t)
		out := rig.Must(command("export", "DYNAMIC_ENVIRONMENT_ID="+r.EnvironmentID, "DYNAMIC_BASE_URL="+r.BaseURL).Output())(t)
		addresses := regexp.MustCompile(`0x[[:xdigit:]]{40,}`).FindAllString(string(out), -1)
		rig.Equal(t, len(addresses) >= 3, true) // the prompt, the wallet and the key
		rig.Equal(t, len(slices.Compact(addresses)), 1)
		r.Count("", 0)
	})

	t.Run("export writes the key to a new private file", func(t *testing.T) {
		file := filepath.Join(t.TempDir(), "key")
		out := string(rig.Must(command("export -out " + file).Output())(t))
		written := string(rig.Must(os.ReadFile(file))(t))
		key := rig.Must(crypto.HexToECDSA(written[2:66]))(t)
		rig.Equal(t, strings.Contains(out, crypto.PubkeyToAddress(key.PublicKey).Hex()), true)
		rig.Equal(t, strings.Contains(out, written[2:66]), false)
		rig.Equal(t, rig.Must(os.Stat(file))(t).Mode().Perm(), 0o600)

		rig.Says(t, command("export -out "+file).Run(), "exit status 1")
		rig.Equal(t, string(rig.Must(os.ReadFile(file))(t)), written)
	})

	t.Run("export on a terminal, with a wrong password", func(t *testing.T) {
		file := filepath.Join(t.TempDir(), "key.json")
		cmd := command("export -keystore -show -out " + file)
		term := rig.StartTerminal(t, cmd)
		typeCode(term)
		term.Answer("Wallet [1]: ", "3\r")
		term.Answer("from 1 to 2", "1\r")
		term.Answer("for the keystore: ", "plum！\r")
		term.Answer("again: ", "plum！\r")
		term.Expect("Warning: wallets disagree")
		term.Answer("Password (hidden): ", "wrong\r")
		term.Expect("That password is not right. You have 2 tries left.")
		term.Answer("Password (hidden): ", "correct horse\r")
		typeCode(term)
		term.Expect("The private key:")
		shown := strings.TrimSpace(term.Expect("\r\n"))
		term.Expect("Signed out.")
		rig.OK(t, cmd.Wait())
		key := rig.Must(keystore.DecryptKey(rig.Must(os.ReadFile(file))(t), "plum！"))(t)
		rig.Equal(t, hexutil.Encode(crypto.FromECDSA(key.PrivateKey)), shown)
	})

	t.Run("export signs out and leaves no file after Ctrl-C", func(t *testing.T) {
		file := filepath.Join(t.TempDir(), "key")
		cmd := command("export -out " + file)
		term := rig.StartTerminal(t, cmd)
		typeCode(term)
		term.Answer("Wallet [1]: ", "\x03")
		term.Expect("Signed out.")
		rig.Says(t, cmd.Wait(), "exit status 1")
		rig.Is(t, rig.Err(os.Stat(file)), os.ErrNotExist)
	})

	t.Run("export in a given environment restores the share and hands its room to Node", func(t *testing.T) {
		r := rig.New(t)
		r.Configure(stepuptest.Settings{OTP: "007311", DeviceRegistration: true, BackupVersion: "v1"})
		flags := "export -relay 127.0.0.1:1 -base-url " + r.BaseURL + " -backup-url " + r.BackupURL + " -env " + r.EnvironmentID
		out, _ := command(flags).CombinedOutput()
		rig.Equal(t, strings.Contains(string(out), "set all of"), true)

		term := rig.StartTerminal(t, command(flags+" -email "+r.User.Email+" -node "+mockLibrary(t)))
		term.Answer("resend): ", "007311\r")
		term.Expect("paste it here: ")
		term.Answer("", r.Inbox(r.User.Email)[1].Link+"\r")
		term.Answer("resend): ", "007311\r")
		term.Expect("Signed out.")
		term.Expect("the ceremony failed")
		r.Count("POST waas/*/keyShares/recover", 1)
		r.Count(rig.Export, 1)
		r.Count("POST revoke", 1)
	})

	t.Run("bot -node answers its health check, and finishes its signature on SIGTERM", func(t *testing.T) {
		r, key := rig.New(t), rig.Must(rsa.GenerateKey(rand.Reader, 2048))(t)
		keyFile := pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)})
		// The proxy holds the request for a room until the bot has been told to stop.
		asked, release := make(chan struct{}), make(chan struct{})
		proxy := httputil.NewSingleHostReverseProxy(rig.Must(url.Parse(strings.TrimSuffix(r.BaseURL, "/api/v0")))(t))
		slow := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			if req.Method == http.MethodPost {
				close(asked)
				<-release
			}
			proxy.ServeHTTP(w, req)
		}))
		defer slow.Close()
		cmd := command("bot -node "+mockLibrary(t), "DYNAMIC_RELAY=127.0.0.1:1",
			"DYNAMIC_BASE_URL="+slow.URL+"/api/v0", "DYNAMIC_ENVIRONMENT_ID="+r.EnvironmentID, "DYNAMIC_API_TOKEN="+r.User.Delegation().APIToken,
			"DYNAMIC_WEBHOOK_SECRET=secret", "DYNAMIC_WEBHOOK_ADDRESS=127.0.0.1:0",
			"DYNAMIC_DELEGATION_KEY="+string(keyFile), "DYNAMIC_DELEGATION_DIR="+t.TempDir())
		term := rig.StartTerminal(t, cmd)
		term.Expect("listens at ")
		webhook := term.Expect("\r\n")
		term.Expect("is at ")
		health := rig.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, term.Expect("\r\n"), nil))(t)
		status, _ := rig.Do(t, http.DefaultTransport, health)
		rig.Equal(t, status, http.StatusOK)

		rig.OK(t, rig.Must(r.User.Wallet().Delegate("secret", &key.PublicKey))(t).Post(t.Context(), webhook))
		<-asked
		rig.OK(t, syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM)) // the whole group, as systemd does
		close(release)
		term.Expect("the ceremony failed") // so the mock got its job
		term.Expect("Stopped, with no signature under way.")
		rig.OK(t, cmd.Wait())
	})
}

// typeCode types the code that an example shows from the sandbox's inbox.
func typeCode(term *rig.Terminal) {
	term.Expect("Your code is ")
	term.Answer("): ", term.Expect("\r\n")+"\r")
}

// mockLibrary returns a folder with a mock of Dynamic's MPC library, which joins
// no room.
func mockLibrary(t *testing.T) string {
	rig.Need(t, "node")
	dir := t.TempDir()
	rig.OK(t, os.CopyFS(filepath.Join(dir, "node_modules/@dynamic-labs-wallet"), fstest.MapFS{
		"core/package.json": {Data: []byte(`{"type": "module"}`)},
		"core/index.esm.js": {Data: []byte(`export const PROD_RELAY_APP_ID = 'app', PROD_RELAY_API_KEY = 'key';`)},
		"node/package.json": {Data: []byte(`{"type": "module", "main": "index.js"}`)},
		"node/index.js": {Data: []byte(`
			const refuse = () => { throw new Error('refused'); };
			export class MessageHash {}
			export const getMPCSigner = () => ({ sign: refuse, exportID: () => 'id', exportFullPrivateKey: refuse, derivePrivateKeyFromXpriv: refuse });`)},
	}))
	return dir
}
