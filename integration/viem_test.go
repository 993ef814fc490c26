package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"

	"github.com/stepup-go/stepup"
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

// runScript runs a script of testdata/viem, with input and output as JSON.
func runScript[Out any](t *testing.T, name string, input any) (out Out) {
	t.Helper()
	node, dir := rig.Need(t, "node"), filepath.Join(os.TempDir(), "stepup-viem")
	for _, library := range []string{"viem", "ethers", "@solana/transactions"} {
		if _, err := os.Stat(filepath.Join(dir, "node_modules", library)); err != nil {
			rig.Missing(t, library+" (testdata/viem/install installs it)")
		}
	}
	script := rig.Must(os.ReadFile(filepath.Join("testdata/viem", name)))(t)
	cmd := exec.CommandContext(t.Context(), node, "--input-type=module", "--eval", string(script))
	cmd.Dir, cmd.Stdin, cmd.Stderr = dir, bytes.NewReader(rig.Must(json.Marshal(input))(t)), t.Output()
	rig.OK(t, json.Unmarshal(rig.Must(cmd.Output())(t), &out))
	return out
}

// viem hashes the context that was sent, so this also shows that Dynamic's
// policies are told what was really signed.
func TestViemAcceptsEachSignatureWithItsContext(t *testing.T) {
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
	add(w.SignTypedDataJSON(t.Context(), []byte(document(`{"name":"A","version":""}`, "", "bool", "true"))))
	auth, err := w.SignAuthorization(t.Context(), types.SetCodeAuthorization{Address: common.Address{0xab}, Nonce: 3})
	add(slices.Concat(auth.R.PaddedBytes(32), auth.S.PaddedBytes(32), []byte{auth.V}), err)
	// viem must be able to say no: these two have each other's signatures.
	claims = append(claims, claim{w.Address(), claims[4].Signature, claims[1].Context}, claim{w.Address(), claims[1].Signature, claims[4].Context})

	rig.Equal(t, fmt.Sprint(runScript[[]bool](t, "verify.mjs", claims)), "[true true true true true true true false false]")
}

// document is typed data whose message has one field, v. moreTypes ends with a comma.
func document(domain, moreTypes, typ, value string) string {
	return fmt.Sprintf(`{"domain":%s,"types":{%s"One":[{"name":"v","type":%q}]},"primaryType":"One","message":{"v":%s}}`,
		domain, moreTypes, typ, value)
}

func TestViemAndEthersRecoverTheWalletFromJSONAndWeRefuseWhatViemDoes(t *testing.T) {
	const named = `{"name":"A"}`
	value := func(typ, v string) string { return document(named, "", typ, v) }
	flag := func(domain, moreTypes string) string { return document(domain, moreTypes, "bool", "true") }
	address := common.Address{0xab, 0xcd, 0xef}.Hex()
	both := []string{
		string(rig.Must(os.ReadFile("testdata/viem/order.json"))(t)),
		flag(`{"name":"A","version":""}`, ""),
		flag(`{"name":"A","version":""}`, `"EIP712Domain":[{"name":"name","type":"string"},{"name":"version","type":"string"}],`),
		flag(`{"chainId":8453.0}`, ""), flag(`{"chainId":"0x2105","salt":null}`, ""), flag(`{}`, ""),
		`{"domain":{"name":"A"},"types":{"Ping":[]},"primaryType":"Ping","message":{}}`,
		document(named, `"Chain:Empty":[],`, "Chain:Empty[2]", `[{},{"extra":1}]`),
		value("int8[2][]", `[[-128,"127"],[" +1 ","0b11"]]`), value("string", `"0x12 日本語 \u0000"`),
		value("address", `"`+address+`"`), value("uint64", "9007199254740991"),
	}
	onlyViem := []string{
		flag(named, `"EIP712Domain":[],`), flag(`{"name":"A","network":"main"}`, ""),
		flag(`{"verifyingContract":"cosmos","salt":"0"}`,
			`"EIP712Domain":[{"name":"salt","type":"string"},{"name":"verifyingContract","type":"string"}],`),
		`{"domain":{"name":"A"},"types":{},"primaryType":"EIP712Domain"}`,
		value("bytes", `""`), value("bytes", `"0x123"`), value("One[]", `[{"v":[]}]`),
	}
	refused := []string{
		value("uint", "1"), value("uint7", "1"), value("uint8", "256"), value("uint8", "1.5"), value("uint8", `"1e0"`),
		value("int8", `"-0x1"`), value("bool", "1"), value("bool[2]", "[true]"), value("bytes2", `"0x01"`),
		value("string", "null"), value("address", `"`+address[2:]+`"`), value("address", `"0x`+strings.ToUpper(address[2:])+`"`),
		flag(`{"verifyingContract":""}`, ""), flag(named, `"bytes33":[],`), flag(named, `"Unused":[{"name":"a","type":"Missing"}],`),
	}

	type claim struct {
		Document  string        `json:"document"`
		Signature hexutil.Bytes `json:"signature"`
	}
	var claims []claim
	w := delegatedWallet(t, rig.New(t))
	for _, doc := range slices.Concat(both, onlyViem) {
		claims = append(claims, claim{doc, rig.Must(w.SignTypedDataJSON(t.Context(), []byte(doc)))(t)})
	}
	for _, doc := range refused {
		rig.Is(t, rig.Err(w.SignTypedDataJSON(t.Context(), []byte(doc))), stepup.ErrInvalidInput)
		claims = append(claims, claim{doc, claims[0].Signature})
	}

	results := runScript[[]struct{ Viem, Ethers string }](t, "recover.mjs", claims)
	for i, c := range claims {
		want := w.Address()
		if slices.Contains(refused, c.Document) {
			want = ""
		}
		if got := results[i]; got.Viem != want || i < len(both) && got.Ethers != want {
			t.Errorf("recovered %+v, want %q, from %s", got, want, c.Document)
		}
	}
}
