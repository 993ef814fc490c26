package integration

import (
	"os"
	"os/exec"
	"testing"

	"github.com/stepup-go/stepup/internal/rig"
)

func TestTheWrappersTypesFitAPageAndTheWrapperItself(t *testing.T) {
	const tsc = "testdata/typescript/node_modules/typescript/bin/tsc"
	node := rig.Need(t, "node")
	if _, err := os.Stat(tsc); err != nil {
		rig.Missing(t, "TypeScript (testdata/typescript/install installs it)")
	}
	for _, args := range [][]string{
		{"testdata/typescript/usage.ts"},
		// Only the wrapper's exports are annotated.
		{"--allowJs", "--checkJs", "--noImplicitAny", "false", "../examples/webapp/static/stepup.js"},
	} {
		args = append([]string{tsc, "--noEmit", "--strict", "--target", "es2022", "--module", "nodenext"}, args...)
		if out, err := exec.CommandContext(t.Context(), node, args...).CombinedOutput(); err != nil {
			t.Errorf("%v: %v\n%s", args, err, out)
		}
	}
}
