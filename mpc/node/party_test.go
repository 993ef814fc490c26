//go:build linux || darwin

// These tests run Node with a stand-in for Dynamic's package. The tests of the
// real package are in the module integration.
package node_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/mpc/node"
)

const (
	packagePath = "node_modules/@dynamic-labs-wallet/node"
	version     = "0.0.1-standin"
	room        = "0123456789abcdef0123456789abcdef"
	relay       = "127.0.0.1:1" // the stand-in connects to nothing
)

// install returns a configuration for a new folder that has the stand-in.
func install(t *testing.T) node.Config {
	program := rig.Need(t, "node")
	dir := filepath.Join(t.TempDir(), "my app #1")
	rig.OK(t, os.CopyFS(filepath.Join(dir, packagePath), os.DirFS("testdata/standin")))
	return node.Config{Dir: dir, Node: program, Relay: relay}
}

func start(t *testing.T, cfg node.Config) *node.Party {
	party := rig.Must(node.Start(t.Context(), cfg))(t)
	t.Cleanup(func() { party.Close() })
	return party
}

// job returns an EVM job whose share is the given JSON.
func job(share string, args ...any) mpc.Job {
	return mpc.Job{
		Chain: stepup.ChainEVM, Share: mpc.NewShare(fmt.Appendf(nil, share, args...)),
		RoomID: room, Message: bytes.Repeat([]byte{7}, 32), Path: []uint32{44, 60}, ExportID: "export",
	}
}

func solana(job mpc.Job) mpc.Job {
	job.Chain = stepup.ChainSolana
	return job
}

// act has the stand-in do one of the things in its index.js.
func act(ctx context.Context, party *node.Party, name string) (string, error) {
	return party.ExportID(ctx, job(`{"act":%q}`, name))
}

type report struct {
	PID, Held int
	Env       map[string]string
}

func ask(t *testing.T, party *node.Party) (r report) {
	t.Helper()
	rig.OK(t, json.Unmarshal([]byte(rig.Must(act(t.Context(), party, "report"))(t)), &r))
	return r
}

func TestJobsReachTheLibraryAndResultsComeBack(t *testing.T) {
	party, ctx, evm := start(t, install(t)), t.Context(), job("{\n}\n")
	rig.Equal(t, rig.Must(party.ExportID(ctx, evm))(t), "EVM at "+relay)
	rig.Equal(t, rig.Must(party.ExportID(ctx, solana(evm)))(t), "SVM at "+relay)

	shortS := append(make([]byte, 30), 44, 60)
	rig.Equal(t, string(rig.Must(party.Sign(ctx, evm))(t)), string(evm.Message)+string(shortS)+"\x1c")
	rig.Equal(t, string(rig.Must(party.Sign(ctx, solana(evm)))(t)), room+string(evm.Message))

	rig.Equal(t, string(rig.Must(party.Export(ctx, evm))(t)), fmt.Sprintf("%-32s", "export/44,60"))
	for _, key := range []string{room, room + strings.Repeat("p", 32)} {
		exported := rig.Must(party.Export(ctx, solana(job(`{"act":"return","value":"%x"}`, key))))(t)
		rig.Equal(t, string(exported), room)
	}
}

func TestAResultInAnotherFormIsAnError(t *testing.T) {
	party, ctx := start(t, install(t)), t.Context()
	returns := func(value string) mpc.Job { return solana(job(`{"act":"return","value":%s}`, value)) }
	rig.Says(t, rig.Err(party.Sign(ctx, returns("[1,2]"))), "signature in an unknown form", version, "0.0.198")
	rig.Says(t, rig.Err(party.ExportID(ctx, returns("{}"))), "unknown form")
	rig.Says(t, rig.Err(party.Export(ctx, returns("null"))), "another party")
	err := rig.Err(party.Export(ctx, returns(`"hush"`)))
	rig.Says(t, err, "key in an unknown form")
	rig.Equal(t, strings.Contains(err.Error(), "hush"), false)
}

func TestOnlyKnownPhrasesOfTheLibrarysErrorsComeBack(t *testing.T) {
	party := start(t, install(t))
	fails := func(message string) string {
		text := rig.Must(json.Marshal(message))(t)
		err := rig.Err(party.Sign(t.Context(), job(`{"act":"throw","text":%s}`, text)))
		return strings.TrimPrefix(fmt.Sprint(err), "node: Dynamic's MPC library failed: ")
	}
	for _, secret := range []string{
		"", "c0ffee", "xprvKKKKKKKK", "[\n  192,\n  255,\n  238\n]", "{\n  \"0\": 192,\n  \"1\": 255\n}",
		"<Buffer c0 ff ee>", "0xc0, 0xff", "c0:ff:ee", `\xc0\xff`, "wP/u-_8=", "plum tiger oak", "\x1b[2J",
	} {
		rig.Equal(t, fails(secret), "its reason is not shown, because it may quote a secret")
		rig.Equal(t, fails("Invalid secret share: "+secret+" is out of bounds"), "Invalid secret share: Out of bounds")
	}
	stale := fails("Failed signing: `Mismatch between the public keys: 02c0ffee and 03c0ffee`")
	rig.Says(t, errors.New(stale), "Mismatch between the public keys", "out of date")
	rig.Equal(t, strings.Contains(stale, "c0ffee"), false)
}

func TestAJobThatCanNeverWorkIsInvalidInput(t *testing.T) {
	party, ctx := start(t, install(t)), t.Context()
	for _, c := range []struct {
		says  string
		spoil func(*mpc.Job)
	}{
		{"Job.Chain", func(j *mpc.Job) { j.Chain = "bip122" }},
		{"Job.Share", func(j *mpc.Job) { j.Share = mpc.Share{} }},
		{"Job.Share", func(j *mpc.Job) { j.Share = mpc.NewShare([]byte(`{"secretShare":`)) }},
		{"Job.Share", func(j *mpc.Job) { j.Share = job(`"%s"`, strings.Repeat("a", 1<<20)).Share }},
		{"Job.RoomID", func(j *mpc.Job) { j.RoomID = "" }},
		{"Job.Path", func(j *mpc.Job) { j.Path = make([]uint32, 256) }},
		{"digest", func(j *mpc.Job) { j.Message = []byte("hello") }},
		{"Job.Message", func(j *mpc.Job) { j.Chain, j.Message = stepup.ChainSolana, nil }},
		{"Job.Message", func(j *mpc.Job) { j.Chain, j.Message = stepup.ChainSolana, make([]byte, 1<<20+1) }},
	} {
		bad := job("{}")
		c.spoil(&bad)
		_, err := party.Sign(ctx, bad)
		rig.Is(t, err, stepup.ErrInvalidInput)
		rig.Says(t, err, c.says)
	}
	bad := job("{}")
	bad.ExportID = ""
	rig.Is(t, rig.Err(party.Export(ctx, bad)), stepup.ErrInvalidInput)
	// The largest share passes, and ExportID needs no room.
	largest := job(`"%s"`, strings.Repeat("a", 1<<20-2)).Share
	rig.OK(t, rig.Err(party.ExportID(ctx, mpc.Job{Chain: stepup.ChainEVM, Share: largest})))
}

func TestTheChildInheritsNoVariable(t *testing.T) {
	t.Setenv("DYNAMIC_API_TOKEN", "dyn_token")
	t.Setenv("NODE_OPTIONS", "--require ./no-such-file.js")
	cfg := install(t)
	for want, env := range map[string][]string{"map[]": nil, "map[PROXY:hush]": {"PROXY=hush"}} {
		cfg.Env = env
		party := start(t, cfg)
		seen := ask(t, party).Env
		delete(seen, "__CF_USER_TEXT_ENCODING") // macOS sets it in every process
		rig.Equal(t, fmt.Sprint(seen), want)
		rig.Equal(t, strings.Contains(fmt.Sprintf("%v %+v %#v %s", cfg, party, party, party), "hush"), false)
	}
}

func TestWhatIsMissingIsNamedWithItsCommand(t *testing.T) {
	const npm = "npm install @dynamic-labs-wallet/node@0.0.198"
	fails := func(cfg node.Config, words ...string) {
		t.Helper()
		_, err := node.Start(t.Context(), cfg)
		rig.Is(t, err, node.ErrNotInstalled)
		rig.Says(t, err, words...)
	}
	cfg := install(t)
	fails(node.Config{Dir: cfg.Dir, Node: "no-such-node"}, "apt-get install nodejs", "brew install node")
	fails(node.Config{Dir: cfg.Dir, Node: rig.Need(t, "false")}, "exit status 1", "Config.Node")

	// A copy in a folder above is not used.
	below := filepath.Join(cfg.Dir, "below")
	rig.OK(t, os.Mkdir(below, 0o700))
	fails(node.Config{Dir: below, Relay: relay}, npm, below)

	index := filepath.Join(cfg.Dir, packagePath, "index.js")
	for source, says := range map[string]string{"import 'left-out';": "left-out", "": "lacks getMPCSigner"} {
		rig.OK(t, os.WriteFile(index, []byte(source), 0o600))
		fails(cfg, npm, says, "version "+version)
	}
}

func TestAJobNamesTheFunctionThatItsVersionLacks(t *testing.T) {
	cfg, ctx := install(t), t.Context()
	const signsSolana = `export class MessageHash {}
		export const getMPCSigner = ({ chainName }) =>
			chainName === 'SVM' ? { sign: () => new Uint8Array(64), exportID: () => 'id' } : {};`
	rig.OK(t, os.WriteFile(filepath.Join(cfg.Dir, packagePath, "index.js"), []byte(signsSolana), 0o600))
	party := start(t, cfg)
	for lacks, err := range map[string]error{
		"lacks sign":                 rig.Err(party.Sign(ctx, job("{}"))),
		"lacks exportFullPrivateKey": rig.Err(party.ExportID(ctx, solana(job("{}")))),
		"derivePrivateKeyFromXpriv":  rig.Err(party.ExportID(ctx, job("{}"))),
	} {
		rig.Is(t, err, node.ErrNotInstalled)
		rig.Says(t, err, lacks, "version "+version)
	}
	rig.OK(t, rig.Err(party.Sign(ctx, solana(job("{}")))))
}

func TestVersionIsThatOfTheLatestChild(t *testing.T) {
	cfg := install(t)
	party, last := start(t, cfg), version
	for field, want := range map[string]string{`"1.2.3"`: "1.2.3", `7`: "unknown", `"1\u001b[2J"`: "unknown"} {
		manifest := fmt.Appendf(nil, `{"type":"module","exports":"./index.js","version":%s}`, field)
		rig.OK(t, os.WriteFile(filepath.Join(cfg.Dir, packagePath, "package.json"), manifest, 0o600))
		rig.Equal(t, party.Version(), last)
		rig.Says(t, rig.Err(act(t.Context(), party, "crash")), "ended")
		rig.OK(t, party.Ready(t.Context()))
		rig.Equal(t, party.Version(), want)
		last = want
	}
}

func TestABadConfigIsInvalidInput(t *testing.T) {
	for _, cfg := range []node.Config{
		{Relay: "https://localhost"}, {Relay: "localhost/path"}, {Relay: "user@localhost"}, {Relay: ":1"}, {Env: []string{"PATH"}},
	} {
		rig.Is(t, rig.Err(node.Start(t.Context(), cfg)), stepup.ErrInvalidInput)
	}
}
