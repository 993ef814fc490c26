//go:build linux

package examples_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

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
		"export": {"Prompt: confirm that you want to export": 2, "answers by itself": 2, "is open": 2, "sandbox stood in": 1},
		"link":   {"Prompt:": 1, "Linked wallet 0x": 1, "Unlinked wallet 0x": 1, "Proofs: 1\n": 1},
		"bot": {
			"webhook delivered wallet 0x": 1, "Signed 100 transactions": 1, "Refused a payment": 1, "delegation was revoked": 1,
			"Rooms:    100\nProofs:   1\nRequests: 107\n": 1, "sandbox stood in": 1,
		},
		"bot -single-use": {"Rooms:    100\nProofs:   100\nRequests: 404\n": 1},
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

	t.Run("export ends with the address of the wallet that was approved", func(t *testing.T) {
		addresses := regexp.MustCompile(`0x[[:xdigit:]]+`).FindAllString(string(rig.Must(command("export").Output())(t)), -1)
		rig.Equal(t, len(addresses), 4) // two prompts, the wallet and the key
		rig.Equal(t, len(slices.Compact(addresses)), 1)
	})

	for name, proofs := range map[string]int{"export": 2, "link": 1} {
		t.Run(name+" on a terminal", func(t *testing.T) {
			cmd := command(name)
			term := rig.StartTerminal(t, cmd)
			for range proofs {
				term.Expect("Your code is ")
				term.Answer("): ", term.Expect("\r\n")+"\r")
			}
			rig.OK(t, cmd.Wait())
		})
	}

	t.Run("export in a given environment", func(t *testing.T) {
		r := rig.New(t)
		r.Configure(stepuptest.Settings{OTP: "007311"})
		env := []string{"DYNAMIC_BASE_URL=" + r.BaseURL, "DYNAMIC_ENVIRONMENT_ID=" + r.EnvironmentID, "DYNAMIC_SESSION=" + r.Cfg.Session}
		out, _ := command("export", env...).CombinedOutput()
		rig.Equal(t, strings.Contains(string(out), "set all of"), true)

		term := rig.StartTerminal(t, command("export", append(env, "DYNAMIC_WALLET_ID="+r.User.WalletID)...))
		term.Answer("resend): ", "007311\r")
		term.Answer("resend): ", "007311\r")
		term.Expect("No key was exported")
		r.Count(rig.Export, 2)
	})

	t.Run("export with a share hands its room to Node", func(t *testing.T) {
		r := rig.New(t)
		r.Configure(stepuptest.Settings{OTP: "007311"})
		term := rig.StartTerminal(t, command("export",
			"DYNAMIC_BASE_URL="+r.BaseURL, "DYNAMIC_ENVIRONMENT_ID="+r.EnvironmentID, "DYNAMIC_SESSION="+r.Cfg.Session,
			"DYNAMIC_WALLET_ID="+r.User.WalletID, "DYNAMIC_SHARE="+string(r.User.Share().Bytes()), "DYNAMIC_NODE_DIR="+mockLibrary(t)))
		term.Answer("resend): ", "007311\r")
		term.Expect("the mock was sent to room ")
		rig.Equal(t, term.Expect("\r\n"), r.Rooms()[0].ID[:6])
	})

	t.Run("bot -node hands its room to Node", func(t *testing.T) {
		r, key := rig.New(t), rig.Must(rsa.GenerateKey(rand.Reader, 2048))(t)
		keyFile := pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)})
		term := rig.StartTerminal(t, command("bot -node "+mockLibrary(t),
			"DYNAMIC_BASE_URL="+r.BaseURL, "DYNAMIC_ENVIRONMENT_ID="+r.EnvironmentID, "DYNAMIC_API_TOKEN="+r.User.Delegation().APIToken,
			"DYNAMIC_WEBHOOK_SECRET=secret", "DYNAMIC_WEBHOOK_ADDRESS=127.0.0.1:0",
			"DYNAMIC_DELEGATION_KEY="+string(keyFile), "DYNAMIC_DELEGATION_DIR="+t.TempDir()))
		term.Expect("listens at ")
		event := rig.Must(r.User.Wallet().Delegate("secret", &key.PublicKey))(t)
		rig.OK(t, event.Post(t.Context(), term.Expect("\r\n")))
		term.Expect("the mock was sent to room ")
		rig.Equal(t, term.Expect("\r\n"), r.Rooms()[0].ID[:6])
	})
}

// mockLibrary returns a folder with a mock of Dynamic's MPC library, which joins
// no room. Its error has the start of the room's id: a whole one would be redacted.
func mockLibrary(t *testing.T) string {
	rig.Need(t, "node")
	dir := t.TempDir()
	rig.OK(t, os.CopyFS(filepath.Join(dir, "node_modules/@dynamic-labs-wallet/node"), fstest.MapFS{
		"package.json": {Data: []byte(`{"type": "module", "main": "index.js"}`)},
		"index.js": {Data: []byte(`
			const refuse = (room) => { throw new Error('the mock was sent to room ' + room.slice(0, 6)); };
			export class MessageHash {}
			export const getMPCSigner = () => ({ sign: refuse, exportID: () => 'id', exportFullPrivateKey: refuse });`)},
	}))
	return dir
}
