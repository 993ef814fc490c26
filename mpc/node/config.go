package node

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

const (
	packageName    = "@dynamic-labs-wallet/node"
	packageVersion = "0.0.198"
)

// ErrNotInstalled means that Node or Dynamic's package is missing, or does not
// load. The error that matches it names the command that installs it.
var ErrNotInstalled = errors.New("Node or Dynamic's MPC package is not installed: install it, and start again")

// Config says where Node and Dynamic's package are. Every field is optional.
type Config struct {
	// Dir is the folder whose node_modules holds Dynamic's package. The default is
	// the working directory.
	Dir string
	// Node is the name or the path of the program. The default is "node".
	Node string
	// Relay is the host, with an optional port, through which the parties of a
	// ceremony talk over TLS. The default is Dynamic's relay.
	Relay string
	// Env is the child's whole environment, as NAME=value. The child inherits no
	// variable, and normally needs none.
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

// findPackage requires the package to be in dir itself. Node would also search
// the folders above, and shares must not go to whatever it finds there.
func findPackage(dir string) error {
	if _, err := os.Stat(filepath.Join(dir, "node_modules", packageName, "package.json")); err != nil {
		return packageMissing(dir, err)
	}
	return nil
}

func nodeMissing(cause error) error {
	const format = "Node could not be run (%w): install version 20 or later with " +
		"`apt-get install nodejs npm` or `brew install node`, " +
		"or set Config.Node to the path that `node -p process.execPath` prints"
	return errs.Mark(fmt.Errorf(format, cause), ErrNotInstalled)
}

func packageMissing(dir string, cause error) error {
	const format = "Dynamic's MPC package could not be loaded (%w): " +
		"run `npm install %s@%s --prefix .` in the folder %q, or set Config.Dir"
	return errs.Mark(fmt.Errorf(format, cause, packageName, packageVersion, dir), ErrNotInstalled)
}
