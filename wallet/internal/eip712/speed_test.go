package eip712_test

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/wallet/internal/eip712"
)

// permitBatch is a Permit2 allowance for a number of tokens.
func permitBatch(tokens int) apitypes.TypedData {
	details := make([]any, tokens)
	for i := range details {
		details[i] = map[string]any{
			"token": common.Address{0xab, byte(i)}.Hex(), "amount": "1000000000000000000",
			"expiration": "1800000000", "nonce": "0",
		}
	}
	return apitypes.TypedData{
		Domain: apitypes.TypedDataDomain{Name: "Permit2", ChainId: math.NewHexOrDecimal256(1), VerifyingContract: bob},
		Types: apitypes.Types{
			"EIP712Domain": {{Name: "name", Type: "string"}, {Name: "chainId", Type: "uint256"}, {Name: "verifyingContract", Type: "address"}},
			"PermitBatch":  {{Name: "details", Type: "PermitDetails[]"}, {Name: "spender", Type: "address"}, {Name: "sigDeadline", Type: "uint256"}},
			"PermitDetails": {
				{Name: "token", Type: "address"}, {Name: "amount", Type: "uint160"},
				{Name: "expiration", Type: "uint48"}, {Name: "nonce", Type: "uint48"},
			},
		},
		PrimaryType: "PermitBatch",
		Message:     map[string]any{"details": details, "spender": bob, "sigDeadline": "1800000000"},
	}
}

// chainOfTypes has types of which each is a list of the next.
func chainOfTypes(count int) apitypes.TypedData {
	data := one("T1[]", []any{})
	for i := 1; i < count; i++ {
		data.Types[fmt.Sprint("T", i)] = []apitypes.Type{{Name: "next", Type: fmt.Sprintf("T%d[]", i+1)}}
	}
	data.Types[fmt.Sprint("T", count)] = []apitypes.Type{{Name: "end", Type: "bool"}}
	return data
}

// manyStructs has a field for each of its types, so every type is hashed.
func manyStructs(count int) apitypes.TypedData {
	data := one("bool", true)
	for i := range count {
		name := fmt.Sprint("T", i)
		data.Types[name] = []apitypes.Type{{Name: "flag", Type: "bool"}}
		data.Types["One"] = append(data.Types["One"], apitypes.Type{Name: name, Type: name})
		data.Message[name] = map[string]any{"flag": true}
	}
	return data
}

func hashing(data apitypes.TypedData) func(*testing.B) {
	return func(b *testing.B) {
		for b.Loop() {
			rig.Must(eip712.FromGo(data))(b)
		}
	}
}

// A wallet also makes the standard form, for Approve and for Dynamic. go-ethereum makes none.
func BenchmarkPermit2Batch(b *testing.B) {
	for _, tokens := range []int{10, 50} {
		data, name := permitBatch(tokens), fmt.Sprint(tokens, " tokens/")
		b.Run(name+"stepup", hashing(data))
		b.Run(name+"stepup and its standard form", func(b *testing.B) {
			for b.Loop() {
				rig.Must(eip712.FromGo(data))(b).Data()
			}
		})
		b.Run(name+"stepup from JSON", func(b *testing.B) {
			for encoded := rig.Must(json.Marshal(data))(b); b.Loop(); {
				rig.Must(eip712.FromJSON(encoded))(b)
			}
		})
		b.Run(name+"go-ethereum", func(b *testing.B) {
			for b.Loop() {
				rig.Must(goEthereumDigest(data))(b)
			}
		})
	}
}

// Ten times the input should take about ten times as long.
func BenchmarkGrowth(b *testing.B) {
	b.Run("25 types", hashing(chainOfTypes(25)))
	b.Run("250 types", hashing(chainOfTypes(250)))
	b.Run("12 structs", hashing(manyStructs(12)))
	b.Run("120 structs", hashing(manyStructs(120)))
	b.Run("50 tokens", hashing(permitBatch(50)))
	b.Run("500 tokens", hashing(permitBatch(500)))
}
