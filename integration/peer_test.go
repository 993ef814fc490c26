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
	out, err := exec.Command("bash", "testdata/peer/run", build(t, "./cmd/stepup-sandbox")).CombinedOutput()
	if err != nil || !strings.Contains(string(out), "14 passed, 0 failed") {
		t.Errorf("%v\n%s", err, out)
	}
}
