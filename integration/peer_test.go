package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stepup-go/stepup/internal/rig"
)

// build compiles a command of the main module.
func build(t *testing.T, pkg string) string {
	binary := filepath.Join(t.TempDir(), filepath.Base(pkg))
	if out, err := exec.Command("go", "build", "-C", "..", "-o", binary, pkg).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return binary
}

func TestOfficialJavaScriptClientPassesAgainstTheSandbox(t *testing.T) {
	rig.Need(t, "node")
	// The script would install the client, and a test reaches no registry.
	if _, err := os.Stat(filepath.Join(os.TempDir(), "stepup-peer/node_modules/@dynamic-labs-sdk/client")); err != nil {
		rig.Missing(t, "Dynamic's JavaScript client (.ci/run installs it)")
	}
	sandbox := build(t, "./cmd/stepup-sandbox")
	for script, want := range map[string]string{
		"journey.mjs": "14 passed, 0 failed", "control.mjs": "6 passed", "restore.mjs": "session was accepted",
	} {
		node := exec.Command("bash", "testdata/peer/run", sandbox)
		node.Env = append(os.Environ(), "SCRIPT="+script)
		if out, err := node.CombinedOutput(); err != nil || !strings.Contains(string(out), want) {
			t.Errorf("%s: %v\n%s", script, err, out)
		}
	}
}
