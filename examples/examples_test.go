//go:build linux

package examples_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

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
		"export":          {"Prompt: confirm that you want to export": 2, "answers by itself": 2, "is open": 2},
		"link":            {"Prompt:": 1, "Linked wallet 0x": 1, "Unlinked wallet 0x": 1, "Proofs: 1\n": 1},
		"bot":             {"Rooms:    100\nProofs:   1\nRequests: 106\n": 1},
		"bot -single-use": {"Rooms:    100\nProofs:   100\nRequests: 403\n": 1},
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
}
