package node

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

const (
	packageName   = "@dynamic-labs-wallet/node"
	testedVersion = "0.0.198"
)

// ErrNotInstalled means that Node or Dynamic's package is missing, or does not
// load. The error that matches it names the command that installs it.
var ErrNotInstalled = errors.New("Node or Dynamic's MPC package is not installed: install it, and start again")

// Config says where Node and Dynamic's package are. Every field is optional.
type Config struct {
	// Dir is the folder whose node_modules holds Dynamic's package. The default is
	// the working directory. The folders above it are not searched.
	Dir string
	// Node is the name or the path of the program. The default is "node". If that is a
	// version manager's script, which needs environment variables or ends on a signal,
	// use the path that "node -p process.execPath" prints.
	Node string
	// Relay is the host, with an optional port, through which the parties of a
	// ceremony talk over TLS. The default is Dynamic's relay.
	Relay string
	// Env is the child's whole environment, as NAME=value. The child inherits no
	// variable, not even PATH or NODE_OPTIONS, and normally needs none.
	Env []string
}

// Format prints the configuration without Env, which may hold a proxy's password.
func (cfg Config) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "node.Config{Dir: %q, Node: %q, Relay: %q}", cfg.Dir, cfg.Node, cfg.Relay)
}

// LogValue logs what Format prints.
func (cfg Config) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(cfg)) }

// resolve checks cfg and makes its paths absolute, so that a restart runs the
// same code even if the working directory has changed.
func (cfg Config) resolve() (Config, error) {
	if runtime.GOOS != "linux" && runtime.GOOS != "darwin" {
		const format = "Dynamic's MPC package has no build for %s: run this program on Linux or macOS"
		return cfg, errs.Mark(fmt.Errorf(format, runtime.GOOS), errors.ErrUnsupported)
	}
	if cfg.Relay = text.Trim(cfg.Relay); cfg.Relay != "" && !isHost(cfg.Relay) {
		return cfg, errs.Invalid("Config.Relay must be a host and an optional port, with no scheme or path")
	}
	if slices.ContainsFunc(cfg.Env, func(entry string) bool { return !strings.Contains(entry, "=") }) {
		return cfg, errs.Invalid("each entry of Config.Env must be NAME=value")
	}
	// This is never nil, which to os/exec would mean the parent's environment.
	cfg.Env = append([]string{}, cfg.Env...)

	program, err := exec.LookPath(cmp.Or(cfg.Node, "node"))
	if err != nil {
		return cfg, nodeMissing(err)
	}
	if cfg.Node, err = filepath.Abs(program); err == nil {
		cfg.Dir, err = filepath.Abs(cfg.Dir)
	}
	return cfg, err
}

func isHost(s string) bool {
	u, err := url.Parse("https://" + s)
	return err == nil && u.Host == s && u.Hostname() != ""
}

var versionPattern = regexp.MustCompile(`^[0-9][0-9A-Za-z.+-]{0,63}$`)

// findPackage returns the version of the package, which must be in dir itself. Node
// would also search the folders above, and shares must not go to whatever it finds there.
func findPackage(dir string) (version string, err error) {
	data, err := os.ReadFile(filepath.Join(dir, "node_modules", packageName, "package.json")) //nolint:gosec // the app chose dir
	if err != nil {
		return "", notInstalled(dir, fmt.Errorf("Dynamic's MPC package was not found (%w)", err))
	}
	var manifest struct{ Version string }
	if json.Unmarshal(data, &manifest) != nil || !versionPattern.MatchString(manifest.Version) {
		return "unknown", nil
	}
	return manifest.Version, nil
}

func nodeMissing(cause error) error {
	const format = "Node could not be run (%w): install version 20 or later with " +
		"`apt-get install nodejs npm` or `brew install node`, " +
		"or set Config.Node to the path that `node -p process.execPath` prints"
	return errs.Mark(fmt.Errorf(format, cause), ErrNotInstalled)
}

func packageUnusable(dir, version, reason string) error {
	const format = "Dynamic's MPC package, version %s, cannot be used (%s)"
	return notInstalled(dir, fmt.Errorf(format, version, text.Scrub(reason)))
}

// notInstalled adds to cause the command that installs the package.
func notInstalled(dir string, cause error) error {
	const format = "%w: run `npm install %s@%s --prefix .` in the folder %q, or set Config.Dir"
	return errs.Mark(fmt.Errorf(format, cause, packageName, testedVersion, dir), ErrNotInstalled)
}
