package stepup_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stepup-go/stepup/internal/rig"
)

func files(t *testing.T, patterns ...string) map[string]string {
	found := map[string]string{}
	for _, pattern := range patterns {
		for _, path := range rig.Must(filepath.Glob(pattern))(t) {
			found[path] = string(rig.Must(os.ReadFile(path))(t))
		}
	}
	return found
}

func flat(code string) string { return strings.Join(strings.Fields(code), " ") }

// Each Go snippet is a whole program, which is run, or a piece of an example_test.go.
func TestSnippetsInTheManualCompile(t *testing.T) {
	var examples string
	for _, code := range files(t, "example_test.go", "*/example_test.go", "*/*/example_test.go") {
		examples += flat(code)
	}
	count := 0
	for page, text := range files(t, "README.md", "docs/*.md") {
		for _, block := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(text, -1) {
			if count++; strings.HasPrefix(block[1], "package main") {
				program := filepath.Join(t.TempDir(), "main.go")
				rig.OK(t, os.WriteFile(program, []byte(block[1]), 0o600))
				if out, err := exec.Command("go", "run", program).CombinedOutput(); err != nil {
					t.Errorf("%s: %v\n%s", page, err, out)
				}
			} else if !strings.Contains(examples, flat(block[1])) {
				t.Errorf("%s has a snippet that no example has:\n%s", page, block[1])
			}
		}
	}
	rig.Equal(t, count > 10, true)
}

func TestLinksInTheManualLeadSomewhere(t *testing.T) {
	for page, text := range files(t, "README.md", "docs/*.md") {
		text = regexp.MustCompile("(?s)```.*?```").ReplaceAllString(text, "")
		for _, link := range regexp.MustCompile(`\]\(([^):#]+)(#[^)]*)?\)`).FindAllStringSubmatch(text, -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(page), link[1])); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}

func TestPackagesLinkOnlyWhatTheyUse(t *testing.T) {
	heavy := map[string][]string{
		"go-ethereum": {"./reauth/evm"}, "go-webauthn": {"./mfa/passkey"}, "go-keyring": {"./tokenstate/keyring"}, "go-redis": {"./tokenstate/redis"},
	}
	for _, pkg := range []string{".", "./mfa", "./mfa/passkey", "./reauth", "./reauth/evm", "./terminal", "./tokenstate/keyring", "./tokenstate/redis"} {
		modules := string(rig.Must(exec.Command("go", "list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}", pkg).Output())(t))
		for name, users := range heavy {
			if strings.Contains(modules, name) != slices.Contains(users, pkg) {
				t.Errorf("%s and %s: the modules are %s", pkg, name, flat(modules))
			}
		}
		if pkg == "." { // go-cleanhttp comes with go-retryablehttp
			rig.Equal(t, strings.Join(slices.Compact(slices.Sorted(strings.FieldsSeq(modules))), " "),
				"github.com/golang-jwt/jwt/v5 github.com/hashicorp/go-cleanhttp github.com/hashicorp/go-retryablehttp github.com/stepup-go/stepup")
		}
	}
}
