//go:build linux || darwin

package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc/node"
)

// installCore puts a stand-in for Dynamic's core package in dir's node_modules.
func installCore(t *testing.T, dir, source string) {
	core := filepath.Join(dir, "node_modules/@dynamic-labs-wallet/core")
	rig.OK(t,
		os.MkdirAll(core, 0o700),
		os.WriteFile(filepath.Join(core, "package.json"), []byte(`{"type":"module"}`), 0o600),
		os.WriteFile(filepath.Join(core, "index.esm.js"), []byte(source), 0o600))
}

// exports returns the source of a core package, given the JavaScript of its two values.
func exports(appID, apiKey string) string {
	return fmt.Sprintf("export const PROD_RELAY_APP_ID = %s, PROD_RELAY_API_KEY = %s;", appID, apiKey)
}

func TestTheBackupHeaderComesFromTheLibrarysOwnCore(t *testing.T) {
	check := func(cfg node.Config) {
		t.Helper()
		header := rig.Must(start(t, cfg).BackupHeader(t.Context()))(t)
		rig.Equal(t, fmt.Sprint(header), "map[X-Evervault-Api-Key:[a:key] X-Evervault-App-Id:[an_app]]")
	}
	npm := install(t)
	installCore(t, npm.Dir, exports("'an_app'", "'a:key'"))
	check(npm)

	// pnpm links to a folder where the package lies beside its own dependencies.
	pnpm := npm
	pnpm.Dir = t.TempDir()
	installCore(t, pnpm.Dir, exports("'another_app'", "'another:key'"))
	rig.OK(t, os.Symlink(filepath.Join(npm.Dir, packagePath), filepath.Join(pnpm.Dir, packagePath)))
	check(pnpm)
}

func TestAPackageWithNoBackupHeaderStillSigns(t *testing.T) {
	for name, source := range map[string]string{
		"no core":            "",
		"one value":          exports("'hush'", "undefined"),
		"not text":           exports("'hush'", "7"),
		"not fit for HTTP":   exports("'hush'", `'hush\n'`),
		"a core that throws": "throw new Error('hush');",
	} {
		t.Run(name, func(t *testing.T) {
			cfg := install(t)
			if source != "" {
				installCore(t, cfg.Dir, source)
			}
			party := start(t, cfg)
			_, err := party.BackupHeader(t.Context())
			rig.Is(t, err, node.ErrNotInstalled)
			rig.Says(t, err, "restoring a share", "npm install")
			rig.Equal(t, strings.Contains(fmt.Sprint(err), "hush"), false)
			rig.OK(t, rig.Err(party.Sign(t.Context(), job("{}"))))
		})
	}
}
