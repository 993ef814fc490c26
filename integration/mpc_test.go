//go:build linux || darwin

package integration

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha512"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/big"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/mpc/node"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

// realPackage returns a configuration for Dynamic's MPC package. The relay's
// address is a loopback server that only answers 404.
func realPackage(t *testing.T) node.Config {
	cfg := node.Config{Node: rig.Need(t, "node"), Dir: "testdata/mpc"}
	if _, err := os.Stat(filepath.Join(cfg.Dir, "node_modules/@dynamic-labs-wallet/node")); err != nil {
		rig.Missing(t, "Dynamic's MPC package (testdata/mpc/install installs it)")
	}
	nowhere := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(nowhere.Close)
	cfg.Relay = nowhere.Listener.Addr().String()
	return cfg
}

// withRecorder has recorder.mjs replace the ceremonies, and gives it settings.
func withRecorder(cfg node.Config, settings ...string) node.Config {
	cfg.Env = append([]string{"NODE_OPTIONS=--import ./recorder.mjs", "RELAY=" + cfg.Relay}, settings...)
	return cfg
}

func startParty(t *testing.T, cfg node.Config) *node.Party {
	party := rig.Must(node.Start(t.Context(), cfg))(t)
	t.Cleanup(func() { party.Close() })
	return party
}

// recordingParty gives each job to the real package, whose recorder returns a
// fixed signature, and then to the sandbox's Party, which returns a true one.
type recordingParty struct {
	mpc.Party
	real *node.Party
}

func (p recordingParty) Sign(ctx context.Context, job mpc.Job) ([]byte, error) {
	want := strings.Repeat("\x01", 32) + strings.Repeat("\x02", 32) + "\x1c"
	if job.Chain == stepup.ChainSolana {
		want = strings.Repeat("\x04", 64)
	}
	if got, err := p.real.Sign(ctx, job); err != nil {
		return nil, err
	} else if string(got) != want {
		return nil, fmt.Errorf("the package's signature came back as %x", got)
	}
	return p.Party.Sign(ctx, job)
}

// signEveryKind signs once in each way that Dynamic's API tells apart, and returns
// the names of those ways in order.
func signEveryKind(t *testing.T, r *rig.Rig, party mpc.Party, evm, sol *stepuptest.Wallet) []string {
	ctx, client := t.Context(), r.Client()
	open := func(w *stepuptest.Wallet) *wallet.Wallet {
		cfg := wallet.Config{Client: client, Party: party, ID: w.ID, Share: w.DelegatedShare(), Delegation: w.Delegation()}
		return rig.Must(wallet.Open(ctx, cfg))(t)
	}
	// The package wallet never signs bytes or text with no prefix.
	bare := func(req stepup.SignRequest, content string) error {
		req.WalletID, req.Delegation = evm.ID, evm.Delegation()
		path := rig.Must(client.EmbeddedWallet(ctx, evm.ID, req.Delegation))(t).Path
		room := rig.Must(client.OpenSigningRoom(ctx, req))(t)
		defer room.Close()
		return rig.Err(party.Sign(ctx, mpc.Job{
			Chain: evm.Chain, Share: evm.DelegatedShare(), Path: path, RoomID: room.ID, Message: crypto.Keccak256([]byte(content)),
		}))
	}
	tx := types.NewTx(&types.DynamicFeeTx{To: &common.Address{1}, Value: big.NewInt(5), Gas: 21000})
	typed := apitypes.TypedData{
		Types:       apitypes.Types{"EIP712Domain": {{Name: "name", Type: "string"}}, "Note": {{Name: "text", Type: "string"}}},
		PrimaryType: "Note", Domain: apitypes.TypedDataDomain{Name: "Notes"}, Message: apitypes.TypedDataMessage{"text": "hello"},
	}
	rig.OK(t,
		bare(stepup.SignRequest{Bytes: []byte{0, 1, 0xff}}, "\x00\x01\xff"),
		bare(stepup.SignRequest{Message: "héllo"}, "héllo"),
		rig.Err(open(evm).SignMessage(ctx, []byte("héllo"))),
		rig.Err(open(evm).SignTx(ctx, tx, big.NewInt(8453))),
		rig.Err(open(evm).SignTypedData(ctx, typed)),
		rig.Err(open(sol).SignMessage(ctx, []byte("héllo\x00\xff"))),
	)
	return []string{"EVM bytes", "EVM text", "an EIP-191 message", "an EVM transaction", "typed data", "Solana bytes"}
}

func TestTheChildCallsSignAsThePackageItselfDoes(t *testing.T) {
	record := filepath.Join(t.TempDir(), "calls")
	cfg, r := withRecorder(realPackage(t), "RECORD="+record), rig.New(t)
	r.Cfg.Session = ""
	evm, sol := r.User.Wallet(), rig.Must(r.User.AddWallet(stepup.ChainSolana))(t)
	kinds := signEveryKind(t, r, recordingParty{r.Party(), startParty(t, cfg)}, evm, sol)

	// The package now asks the sandbox for the same rooms, and works out what to sign by itself.
	var requests []map[string]any
	for _, room := range r.Rooms() {
		w, chain := evm, "EVM"
		if room.WalletID == sol.ID {
			w, chain = sol, "SVM"
		}
		requests = append(requests, map[string]any{
			"walletId": w.ID, "walletApiKey": w.Delegation().WalletAPIKey, "chainName": chain,
			"keyShare": json.RawMessage(w.DelegatedShare().Bytes()), "message": room.Message, "isFormatted": room.IsFormatted,
		})
	}
	input := rig.Must(json.Marshal(map[string]any{"requests": requests, "client": map[string]string{
		"environmentId": r.EnvironmentID, "apiKey": evm.Delegation().APIToken,
		"baseApiUrl": strings.TrimSuffix(r.BaseURL, "/api/v0"), "baseMPCRelayApiUrl": cfg.Relay,
	}}))(t)
	official := exec.CommandContext(t.Context(), cfg.Node, "official.mjs")
	official.Dir, official.Env, official.Stdin = cfg.Dir, cfg.Env, bytes.NewReader(input)
	if out, err := official.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}

	rooms, calls := r.Rooms(), slices.Collect(strings.Lines(string(rig.Must(os.ReadFile(record))(t))))
	if len(rooms) != 2*len(kinds) || len(calls) != len(rooms) {
		t.Fatalf("%d rooms and %d calls, want %d of each", len(rooms), len(calls), 2*len(kinds))
	}
	for i, kind := range kinds {
		j := i + len(kinds)
		ours, theirs := calls[i], strings.Replace(calls[j], rooms[j].ID, rooms[i].ID, 1)
		rig.Equal(t, rooms[j].Message, rooms[i].Message)
		if ours != theirs || !strings.Contains(ours, cfg.Relay) {
			t.Errorf("%s:\n  ours: %stheirs: %s", kind, ours, theirs)
		}
	}
}

func TestThePackagesErrorsComeBackWithoutTheShare(t *testing.T) {
	party, ctx := startParty(t, realPackage(t)), t.Context()
	for _, secret := range []string{"MadeUpShareThatIsNotHex", strings.Repeat("c0ffee42", 40)} {
		for _, chain := range []stepup.Chain{stepup.ChainEVM, stepup.ChainSolana} {
			job := mpc.Job{
				Chain: chain, Share: mpc.NewShare(fmt.Appendf(nil, `{"secretShare":%q}`, secret)),
				RoomID: strings.Repeat("ab", 16), Message: make([]byte, 32), ExportID: "export",
			}
			for _, err := range []error{rig.Err(party.Sign(ctx, job)), rig.Err(party.ExportID(ctx, job)), rig.Err(party.Export(ctx, job))} {
				t.Log(err)
				rig.Says(t, err, "Dynamic's MPC library failed: Invalid ")
				rig.Equal(t, strings.Contains(fmt.Sprint(err), secret[:8]), false)
			}
		}
	}
}

func TestThePackageIsTheTestedVersionAndOutlivesSIGTERM(t *testing.T) {
	cfg, pidFile := realPackage(t), filepath.Join(t.TempDir(), "pid")
	cfg = withRecorder(cfg, "PID_FILE="+pidFile)
	party := startParty(t, cfg)
	rig.Equal(t, party.Version(), "0.0.198")

	// A handler of the package's own could end the process in spite of ours.
	pid := func() int { return rig.Must(strconv.Atoi(string(rig.Must(os.ReadFile(pidFile))(t))))(t) }
	first := pid()
	rig.OK(t, syscall.Kill(first, syscall.SIGTERM), party.Ready(t.Context()), party.Ready(t.Context()))
	rig.Equal(t, pid(), first)
}

func TestTheBackupHeaderIsWhatDynamicsCorePackageExports(t *testing.T) {
	cfg := realPackage(t)
	header := rig.Must(startParty(t, cfg).BackupHeader(t.Context()))(t)

	// Core exports the names of the headers too.
	const script = `import * as core from '@dynamic-labs-wallet/core';
		console.log(JSON.stringify({
			[core.RELAY_APP_ID_HEADER]: core.PROD_RELAY_APP_ID,
			[core.RELAY_API_KEY_HEADER]: core.PROD_RELAY_API_KEY,
		}));`
	official := exec.CommandContext(t.Context(), cfg.Node, "--input-type=module", "--eval", script)
	official.Dir = cfg.Dir
	var want map[string]string
	rig.OK(t, json.Unmarshal(rig.Must(official.Output())(t), &want))
	rig.Equal(t, len(want), 2)
	rig.Equal(t, len(header), 2)
	for name, value := range want {
		if value == "" || header.Get(name) != value {
			t.Errorf("%s differs from the package's", name) // the values stay out of the test's log
		}
	}
}

func TestThePackageDerivesTheExportedKey(t *testing.T) {
	// This is the master key of BIP 32's second test vector, and its seed.
	const xprv = "xprv9s21ZrQH143K31xYSDQpPDxsXRTUcvj2iNHm5NUtrGiGG5e2DtALGdso3pGz6ssrdK4PFmM8NSpSBHNqPqm55Qn3LqFtT2emdEXVYsCzC2U"
	seed := make([]byte, 64)
	for i := range seed {
		seed[i] = byte(0xff - 3*i)
	}
	party := startParty(t, withRecorder(realPackage(t), "XPRV="+xprv))
	job := mpc.Job{Chain: stepup.ChainEVM, Share: mpc.NewShare([]byte("{}")), RoomID: strings.Repeat("ab", 16), ExportID: "export"}
	for _, job.Path = range [][]uint32{nil, {0}, {44, 60, 0, 0, 0}, {44, 60, 0, 0, 7}} {
		got := rig.Must(party.Export(t.Context(), job))(t)
		rig.Equal(t, hex.EncodeToString(got), hex.EncodeToString(deriveBIP32(t, seed, job.Path)))
	}
	job.Path = []uint32{1 << 31}
	rig.Says(t, rig.Err(party.Export(t.Context(), job)), "Invalid derivation path")
}

// deriveBIP32 is a second opinion on the key at a path with no hardened step.
func deriveBIP32(t *testing.T, seed []byte, path []uint32) []byte {
	split := func(key, data []byte) (*big.Int, []byte) {
		mac := hmac.New(sha512.New, key)
		mac.Write(data)
		sum := mac.Sum(nil)
		return new(big.Int).SetBytes(sum[:32]), sum[32:]
	}
	key, chainCode := split([]byte("Bitcoin seed"), seed)
	for _, step := range path {
		public := rig.Must(crypto.ToECDSA(key.FillBytes(make([]byte, 32))))(t).PublicKey
		var offset *big.Int
		offset, chainCode = split(chainCode, binary.BigEndian.AppendUint32(crypto.CompressPubkey(&public), step))
		key.Mod(key.Add(key, offset), crypto.S256().Params().N)
	}
	return key.FillBytes(make([]byte, 32))
}
