package manual_test

import (
	"maps"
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

var goBlock = regexp.MustCompile("(?s)```go\n(.*?)```")

// buildProgram compiles a whole program from the manual, and returns its path.
func buildProgram(t *testing.T, code string) string {
	t.Helper()
	dir := t.TempDir()
	source, program := filepath.Join(dir, "main.go"), filepath.Join(dir, "program.exe")
	rig.OK(t, os.WriteFile(source, []byte(code), 0o600))
	if out, err := exec.Command("go", "build", "-o", program, source).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return program
}

// firstProgram compiles the first Go block of a page.
func firstProgram(t *testing.T, page string) string {
	t.Helper()
	return buildProgram(t, string(goBlock.FindSubmatch(rig.Must(os.ReadFile(page))(t))[1]))
}

// Each Go snippet is a piece of an example_test.go, or a whole program. A program is
// run too, unless it needs an environment or serves until it is stopped.
func TestSnippetsInTheManualCompile(t *testing.T) {
	var examples string
	for _, code := range files(t, "example_test.go", "*/example_test.go", "*/*/example_test.go") {
		examples += flat(code)
	}
	isProgram := regexp.MustCompile(`(?m)^package main$`)
	cannotRun := regexp.MustCompile(`DYNAMIC_ENVIRONMENT_ID|ListenAndServe`)
	count := 0
	for page, text := range files(t, "README.md", "docs/*.md") {
		for _, block := range goBlock.FindAllStringSubmatch(text, -1) {
			count++
			switch code := block[1]; {
			case strings.Contains(examples, flat(code)):
			case !isProgram.MatchString(code):
				t.Errorf("%s has a snippet that no example has:\n%s", page, code)
			case cannotRun.MatchString(code):
				buildProgram(t, code)
			default:
				if out, err := exec.Command(buildProgram(t, code)).CombinedOutput(); err != nil {
					t.Errorf("%s: %v\n%s", page, err, out)
				}
			}
		}
	}
	rig.Equal(t, count > 10, true)
}

func withoutCode(page string) string {
	return regexp.MustCompile("(?s)```.*?```").ReplaceAllString(page, "")
}

// anchors returns the names by which links reach a page's headings.
func anchors(page string) (names []string) {
	punctuation := regexp.MustCompile(`[^\w -]`)
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(withoutCode(page), -1) {
		words := punctuation.ReplaceAllString(strings.ToLower(heading[1]), "")
		names = append(names, strings.ReplaceAll(words, " ", "-"))
	}
	return names
}

func TestLinksInTheManualLeadSomewhere(t *testing.T) {
	pages := files(t, "README.md", "docs/*.md")
	for page, text := range pages {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(withoutCode(text), -1) {
			target, anchor := page, link[2]
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if linked, ok := pages[target]; ok && anchor != "" && !slices.Contains(anchors(linked), anchor) {
				t.Errorf("%s: %s has no heading #%s", page, target, anchor)
			}
		}
		if page != "README.md" && !strings.Contains(pages["README.md"], "("+filepath.ToSlash(page)+")") {
			t.Errorf("the README does not link to %s", page)
		}
	}
}

func TestManualListsExactlyTheLogMessages(t *testing.T) {
	logCall := regexp.MustCompile(`(?:\.(?:Debug|Info|Warn|Error)Context|\.Warn|\.Log|logRequest)\([^"\n]*"([^"]+)"`)
	logged := map[string]bool{}
	for path, code := range files(t, "*.go", "*/*.go", "internal/*/*.go", "tokenstate/*/*.go") {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		for _, call := range logCall.FindAllStringSubmatch(code, -1) {
			logged[call[1]] = true
		}
	}
	listed, page := map[string]bool{}, rig.Must(os.ReadFile("docs/logs.md"))(t)
	for _, row := range regexp.MustCompile("(?m)^\\| `([^`]+)` \\| (?:debug|info|warn|error)").FindAllSubmatch(page, -1) {
		message := string(row[1])
		if listed[message] = true; !logged[message] {
			t.Errorf("docs/logs.md lists %q, which nothing logs", message)
		}
	}
	for message := range logged {
		if !listed[message] {
			t.Errorf("docs/logs.md lacks %q", message)
		}
	}
}

// modulesOf returns the modules that a package links, sorted, apart from this one.
func modulesOf(t *testing.T, pkg string) []string {
	const format = "{{with .Module}}{{if not .Main}}{{.Path}}{{end}}{{end}}"
	out := rig.Must(exec.Command("go", "list", "-deps", "-f", format, "./"+pkg).Output())(t)
	return slices.Compact(slices.Sorted(strings.FieldsSeq(string(out))))
}

func TestPackagesLinkOnlyWhatTheyUse(t *testing.T) {
	// go-cleanhttp comes with go-retryablehttp.
	rig.Equal(t, strings.Join(modulesOf(t, "."), " "),
		"github.com/golang-jwt/jwt/v5 github.com/hashicorp/go-cleanhttp github.com/hashicorp/go-retryablehttp")

	uses := map[string][]string{
		"backend":            {"barcode", "go-webauthn", "golang-lru", "pquerna/otp"},
		"backend/redis":      {"go-redis"},
		"bot":                {"flock", "go-ethereum", "golang-lru"},
		"delegation":         {"flock"},
		"delegation/redis":   {"flock", "go-redis"},
		"mfa":                {"barcode", "pquerna/otp"},
		"mfa/passkey":        {"go-webauthn"},
		"mpc":                nil,
		"mpc/node":           nil,
		"reauth":             nil,
		"reauth/evm":         {"go-ethereum"},
		"reauth/phone":       {"phonenumbers", "protobuf"},
		"terminal":           {"barcode", "pquerna/otp"},
		"tokenstate":         nil,
		"tokenstate/keyring": {"flock", "go-keyring"},
		"tokenstate/redis":   {"go-redis"},
		"wallet":             {"go-ethereum"},
	}
	libraries := slices.Compact(slices.Sorted(slices.Values(slices.Concat(slices.Collect(maps.Values(uses))...))))
	for pkg, wanted := range uses {
		modules := strings.Join(modulesOf(t, pkg), " ")
		for _, library := range libraries {
			if linked := strings.Contains(modules, library); linked != slices.Contains(wanted, library) {
				t.Errorf("%s links %s: got %v, want %v", pkg, library, linked, !linked)
			}
		}
	}
}
