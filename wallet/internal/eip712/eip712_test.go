package eip712_test

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/big"
	"runtime"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/wallet/internal/eip712"
)

const (
	limit = 100_000
	bob   = "0xbBbBBBBbbBBBbbbBbbBbbbbBBbBbbbbBbBbbBBbB"
)

// one returns typed data whose message has one field, v.
func one(typ string, v any) apitypes.TypedData {
	return apitypes.TypedData{
		Domain: apitypes.TypedDataDomain{Name: "Test"}, PrimaryType: "One",
		Types: apitypes.Types{"One": {{Name: "v", Type: typ}}}, Message: map[string]any{"v": v},
	}
}

func refusal(data apitypes.TypedData) error {
	_, err := eip712.FromGo(data)
	return err
}

func TestTheExampleOfEIP712HasItsDigestWithoutADomainType(t *testing.T) {
	doc, err := eip712.FromGo(apitypes.TypedData{
		Domain: apitypes.TypedDataDomain{
			Name: "Ether Mail", Version: "1", ChainId: math.NewHexOrDecimal256(1),
			VerifyingContract: "0xCcCCccccCCCCcCCCCCCcCcCccCcCCCcCcccccccC",
		},
		Types: apitypes.Types{
			"Person": {{Name: "name", Type: "string"}, {Name: "wallet", Type: "address"}},
			"Mail":   {{Name: "from", Type: "Person"}, {Name: "to", Type: "Person"}, {Name: "contents", Type: "string"}},
		},
		PrimaryType: "Mail",
		Message: map[string]any{
			"from":     map[string]any{"name": "Cow", "wallet": "0xCD2a3d9F938E13CD947Ec05AbC7FE734Df8DD826"},
			"to":       map[string]any{"name": "Bob", "wallet": bob},
			"contents": "Hello, Bob!",
		},
	})
	rig.OK(t, err)
	rig.Equal(t, hex.EncodeToString(doc.Digest[:]), "be609aee343fb3c4b28e1df9e632fca64fcfaede20f02e86244efddf30957bd2")
}

func TestEveryWayToWriteAValueHasOneForm(t *testing.T) {
	for _, c := range []struct {
		typ, want string
		values    []any
	}{
		{"uint8", `"255"`, []any{255, uint8(255), 255.0, "255", "0xff", json.Number("255"), big.NewInt(255), math.NewHexOrDecimal256(255)}},
		{"int256", `"-` + math.BigPow(2, 255).String() + `"`, []any{new(big.Int).Neg(math.BigPow(2, 255))}},
		{"uint8", `"0"`, []any{0, "0", "00", "-0"}},
		{"int8", `"-128"`, []any{-128, "-128", big.NewInt(-128)}},
		{"address", `"` + bob + `"`, []any{bob, strings.ToLower(bob), common.HexToAddress(bob), common.FromHex(bob)}},
		{"bytes2", `"0xabcd"`, []any{"0xABCD", []byte{0xab, 0xcd}, [2]byte{0xab, 0xcd}, hexutil.Bytes{0xab, 0xcd}}},
		{"uint8[2]", `["1","2"]`, []any{[]byte{1, 2}, [2]int{1, 2}, []any{"1", 2.0}}},
		{"bool[][]", `[[true],[]]`, []any{[][]bool{{true}, nil}}},
	} {
		for _, v := range c.values {
			doc, err := eip712.FromGo(one(c.typ, v))
			rig.OK(t, err)
			rig.Equal(t, string(rig.Must(json.Marshal(doc.Data().Message["v"]))(t)), c.want)
		}
	}
}

func TestValuesThatDoNotFitTheirTypeAreRefused(t *testing.T) {
	for typ, values := range map[string][]any{
		"uint8":    {256, -1, 1.5, "", "ten", nil, true, (*big.Int)(nil)},
		"int8":     {128, -129, "128", new(big.Int).Neg(math.MaxBig256)},
		"uint256":  {1e18, -1, math.BigPow(2, 256), math.BigPow(2, 256).String(), strings.Repeat("9", 1<<20)},
		"address":  {"0x1234", []byte{1}, 5},
		"bytes2":   {"abcd", []byte{1}, []int{1, 2}},
		"string":   {5, []byte("text"), "\xff"},
		"bool":     {"true", 1},
		"uint8[2]": {[]int{1}, []any{1, nil}, "12"},
	} {
		for _, v := range values {
			rig.Says(t, refusal(one(typ, v)), "message.v")
		}
	}
}

func TestDataThatWouldNotAllBeSignedIsRefused(t *testing.T) {
	data := one("bool", true)
	data.Message["amount"] = 5
	rig.Says(t, refusal(data), `no field "amount"`)

	data = one("bool", true)
	data.Types["EIP712Domain"] = []apitypes.Type{{Name: "name", Type: "string"}}
	data.Domain.ChainId = math.NewHexOrDecimal256(1)
	rig.Says(t, refusal(data), `no field "chainId"`)

	data = one("bool", true)
	data.PrimaryType = "Other"
	rig.Says(t, refusal(data), "PrimaryType")
}

func TestTypesThatAreNotValidAreRefusedByName(t *testing.T) {
	for typ, says := range map[string]string{
		"Missing": "not defined", "Missing[]": "not defined", "uint7": "not defined", "uint[]": "uint256",
		"]": "not a valid type", "bool[x]": "not a valid type", "": "not a valid type",
	} {
		rig.Says(t, refusal(one(typ, []any{})), "types.One.v: ", says)
	}
}

func TestADomainIsHashedAsItsTypeDeclares(t *testing.T) {
	data := one("bool", true)
	data.Types["EIP712Domain"] = []apitypes.Type{{Name: "name", Type: "string"}, {Name: "version", Type: "string"}}
	same := `{"domain":{"name":"Test","version":""},"types":{"One":[{"name":"v","type":"bool"}]},"primaryType":"One","message":{"v":true}}`
	rig.Equal(t, rig.Must(eip712.FromGo(data))(t).Digest, rig.Must(eip712.FromJSON([]byte(same)))(t).Digest)

	data.Types["EIP712Domain"] = []apitypes.Type{}
	rig.Says(t, refusal(data), `no field "name"`)
	data.Domain = apitypes.TypedDataDomain{}
	rig.OK(t, refusal(data))
	delete(data.Types, "EIP712Domain")
	rig.Says(t, refusal(data), "the domain is empty")

	data.Domain.VerifyingContract = "your bank"
	rig.Says(t, refusal(data), "domain.verifyingContract", "not a valid address")
}

func TestTheCopySharesNothingWithTheOriginal(t *testing.T) {
	list := []any{"1"}
	data := one("uint8[]", list)
	data.Domain.ChainId = math.NewHexOrDecimal256(1)
	copied, err := eip712.FromGo(data)
	rig.OK(t, err)
	before := string(rig.Must(json.Marshal(copied))(t))
	rig.Equal(t, len(data.Types), 1) // the domain's type was added to the copy alone

	list[0], data.Message["v"], data.Types["One"][0].Name = "2", nil, "other"
	(*big.Int)(data.Domain.ChainId).SetInt64(2)
	rig.Equal(t, string(rig.Must(json.Marshal(copied))(t)), before)
}

func TestLimits(t *testing.T) {
	rig.Says(t, refusal(one("string", strings.Repeat("a", limit))), "too large")
	rig.Says(t, refusal(one("bool[]", make([]bool, 10_000))), "10000 values")

	circle := one("One[]", nil)
	circle.Message["v"] = []any{circle.Message}
	rig.Says(t, refusal(circle), "32 levels")

	wide := one("bool", true)
	for i := range 256 {
		wide.Types[fmt.Sprint("T", i)] = nil
	}
	rig.Says(t, refusal(wide), "256 fields")
}

func TestALargeValueIsRefusedBeforeItIsCopied(t *testing.T) {
	const size = 32 << 20
	raw, digits := make([]byte, size), "0x"+strings.Repeat("0", size)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for _, data := range []apitypes.TypedData{
		one("bytes", raw), one("bytes", digits), one("string", digits), one("address", digits), one(digits, 1),
	} {
		rig.Says(t, refusal(data), "too large")
	}
	rig.Says(t, refusal(one("uint8[]", raw)), "10000 values")
	rig.Says(t, rig.Err(eip712.FromJSON(raw)), "too large")
	runtime.ReadMemStats(&after)
	rig.Equal(t, after.TotalAlloc-before.TotalAlloc < size/4, true)
}
