package eip712_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math/big"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/wallet/internal/eip712"
)

func goEthereumDigest(data apitypes.TypedData) (common.Hash, error) {
	digest, _, err := apitypes.TypedDataAndHash(data)
	return common.BytesToHash(digest), err
}

// generator makes valid documents, whose types may refer to each other in circles.
type generator struct {
	*rand.Rand
	types apitypes.Types
}

var structNames = []string{"Order", "item", "Item", "Z_9", "A"}

func generate(seed uint64) apitypes.TypedData {
	g := generator{rand.New(rand.NewPCG(seed, 712)), apitypes.Types{}}
	for i, name := range structNames {
		g.types[name] = []apitypes.Type{}
		for n := range g.IntN(5) {
			g.types[name] = append(g.types[name], apitypes.Type{Name: fmt.Sprint("f", 9-n), Type: g.fieldType(i)})
		}
	}
	data := apitypes.TypedData{Types: g.types, PrimaryType: "Order", Message: g.value("Order", 0).(map[string]any)}
	for _, i := range g.Perm(5)[:1+g.IntN(5)] {
		field := apitypes.Type{Type: "string"}
		switch d := &data.Domain; i {
		case 0:
			field.Name, d.Name = "name", "Märkte <&>"
		case 1:
			field.Name, d.Version = "version", "1"
		case 2:
			field.Name, field.Type, d.ChainId = "chainId", "uint256", math.NewHexOrDecimal256(g.Int64())
		case 3:
			field.Name, field.Type, d.VerifyingContract = "verifyingContract", "address", hexutil.Encode(g.bytes(20))
		case 4:
			field.Name, field.Type, d.Salt = "salt", "bytes32", hexutil.Encode(g.bytes(32))
		}
		g.types["EIP712Domain"] = append(g.types["EIP712Domain"], field)
	}
	return data
}

// fieldType refers to an earlier struct only through a list, so that values can end.
func (g generator) fieldType(owner int) string {
	size := 1 + g.IntN(32)
	choices := []string{
		"bool", "string", "address", "bytes", fmt.Sprint("bytes", size),
		fmt.Sprint("int", 8*size), fmt.Sprint("uint", 8*size), structNames[g.IntN(owner+1)] + "[]",
	}
	choices = append(choices, structNames[owner+1:]...)
	return choices[g.IntN(len(choices))] + []string{"", "", "", "[]", "[2]", "[1][]"}[g.IntN(6)]
}

func (g generator) value(typ string, depth int) any {
	if open := strings.LastIndexByte(typ, '['); open >= 0 {
		length, err := strconv.Atoi(typ[open+1 : len(typ)-1])
		if err != nil && depth < 4 {
			length = g.IntN(3)
		}
		list := make([]any, length)
		for i := range list {
			list[i] = g.value(typ[:open], depth+1)
		}
		return list
	}
	if fields, ok := g.types[typ]; ok {
		object := map[string]any{}
		for _, field := range fields {
			object[field.Name] = g.value(field.Type, depth+1)
		}
		return object
	}
	kind := strings.TrimRight(typ, "0123456789")
	size, _ := strconv.Atoi(typ[len(kind):])
	switch kind {
	case "bool":
		return g.IntN(2) == 0
	case "string":
		return []string{"", "0x12", "a\"\\\n", "日本語😀"}[g.IntN(4)]
	case "address":
		return hexutil.Encode(g.bytes(20))
	case "bytes":
		return hexutil.Encode(g.bytes(cmp.Or(size, g.IntN(70))))
	}
	n := new(big.Int).SetBytes(g.bytes(size / 8))
	if kind == "int" {
		return n.Sub(n, math.BigPow(2, int64(size-1))).String()
	}
	return []string{n.String(), hexutil.EncodeBig(n)}[g.IntN(2)]
}

// bytes are often all zeros or all ones, which are the ends of an integer's range.
func (g generator) bytes(n int) []byte {
	b, style := make([]byte, n), g.IntN(4)
	for i := range b {
		b[i] = []byte{0, 0xff, byte(g.Uint32()), byte(g.Uint32())}[style]
	}
	return b
}

func TestAddressesGetGoEthereumsChecksum(t *testing.T) {
	g := generator{Rand: rand.New(rand.NewPCG(1, 55))}
	for range 100 {
		address := common.Address(g.bytes(20))
		rig.Equal(t, rig.Must(eip712.FromGo(one("address", address)))(t).Data().Message["v"], any(address.Hex()))
	}
}

func TestGeneratedDocumentsHaveGoEthereumsDigest(t *testing.T) {
	for seed := range uint64(300) {
		data := generate(seed)
		encoded := rig.Must(json.Marshal(data))(t)
		want := rig.Must(goEthereumDigest(data))(t)
		fromGo, fromJSON := rig.Must(eip712.FromGo(data))(t), rig.Must(eip712.FromJSON(encoded))(t)
		if fromGo.Digest != want || fromJSON.Digest != want || rig.Must(goEthereumDigest(fromGo.Data()))(t) != want {
			t.Fatalf("seed %d gives another digest: %s", seed, encoded)
		}
	}
}
