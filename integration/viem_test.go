package integration

import (
	"bytes"
	"encoding/json"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"

	"github.com/stepup-go/stepup/internal/rig"
)

// order is typed data with every kind of value, and no type for its domain.
func order() apitypes.TypedData {
	item := func(amount any) map[string]any {
		return map[string]any{"token": common.Address{0xab}, "amount": amount}
	}
	return apitypes.TypedData{
		Domain: apitypes.TypedDataDomain{
			Name: "Märkte <&>", Version: "1", ChainId: math.NewHexOrDecimal256(11155111),
			VerifyingContract: common.Address{0xcd}.Hex(), Salt: common.Hash{1}.Hex(),
		},
		Types: apitypes.Types{
			"Item": {{Name: "token", Type: "address"}, {Name: "amount", Type: "uint256"}},
			"Order": {
				{Name: "items", Type: "Item[]"}, {Name: "fee", Type: "Item"}, {Name: "grid", Type: "int8[2][]"},
				{Name: "memo", Type: "bytes"}, {Name: "id", Type: "bytes32"}, {Name: "note", Type: "string"}, {Name: "open", Type: "bool"},
			},
		},
		PrimaryType: "Order",
		Message: map[string]any{
			"items": []any{item(math.MaxBig256), item("0x10")}, "fee": item(big.NewInt(1e18 + 1)),
			"grid": [][2]int{{-128, 127}, {0, 1}}, "memo": []byte{}, "id": common.Hash{2}, "note": "日本語", "open": true,
		},
	}
}

// viem hashes the context that was sent, so this also shows that Dynamic's
// policies are told what was really signed.
func TestViemAcceptsMessageAndTypedDataSignatures(t *testing.T) {
	node, dir := rig.Need(t, "node"), filepath.Join(os.TempDir(), "stepup-viem")
	if _, err := os.Stat(filepath.Join(dir, "node_modules/viem")); err != nil {
		rig.Missing(t, "viem (testdata/viem/install installs it)")
	}
	r := rig.New(t)
	w := delegatedWallet(t, r)

	type claim struct {
		Address   string          `json:"address"`
		Signature hexutil.Bytes   `json:"signature"`
		Context   json.RawMessage `json:"context"`
	}
	var claims []claim
	add := func(signature []byte, err error) {
		rig.OK(t, err)
		claims = append(claims, claim{w.Address(), signature, r.Rooms()[len(claims)].Context})
	}
	for _, message := range []string{"", "héllo\n", "0xdead", "\x00\xff"} {
		add(w.SignMessage(t.Context(), []byte(message)))
	}
	add(w.SignTypedData(t.Context(), order()))
	// viem must be able to say no: these two have each other's signatures.
	claims = append(claims, claim{w.Address(), claims[4].Signature, claims[1].Context}, claim{w.Address(), claims[1].Signature, claims[4].Context})

	script := rig.Must(os.ReadFile("testdata/viem/verify.mjs"))(t)
	cmd := exec.CommandContext(t.Context(), node, "--input-type=module", "--eval", string(script))
	cmd.Dir, cmd.Stdin, cmd.Stderr = dir, bytes.NewReader(rig.Must(json.Marshal(claims))(t)), t.Output()
	rig.Equal(t, strings.TrimSpace(string(rig.Must(cmd.Output())(t))), "true true true true true false false")
}
