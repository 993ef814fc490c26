package describe_test

import (
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
	"github.com/holiman/uint256"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/wallet/internal/describe"
)

var (
	alice, bob = common.Address{0xaa}, common.Address{0xbb}
	max160     = new(big.Int).Sub(math.BigPow(2, 160), common.Big1)
	// letters writes the addresses as A and B, and the largest numbers by name.
	letters = strings.NewReplacer(alice.Hex(), "A", bob.Hex(), "B",
		math.MaxBig256.String(), "MAX", max160.String(), "MAX160", common.Hash{}.Hex(), "ZERO")
)

func callData(selector string, args ...*big.Int) []byte {
	data := common.FromHex(selector)
	for _, arg := range args {
		data = append(data, common.BigToHash(arg).Bytes()...)
	}
	return data
}

func TestCallsThatMoveTokensOrGrantPowersAreRead(t *testing.T) {
	a, b, n, zero, all := alice.Big(), bob.Big(), big.NewInt, common.Big0, math.MaxBig256
	const unlimited = ", which lets B spend an unlimited amount of tokens"
	for want, data := range map[string][]byte{
		"transfer(B, 5)":                                   callData("a9059cbb", new(big.Int).SetBit(b, 255, 1), n(5)),
		"transferFrom(A, B, 5)":                            callData("23b872dd", a, b, n(5)),
		"approve(B, 5)":                                    callData("095ea7b3", b, n(5)),
		"approve(B, MAX)" + unlimited:                      callData("095ea7b3", b, all),
		"increaseAllowance(B, 5)":                          callData("39509351", b, n(5)),
		"safeTransferFrom(A, B, 5)":                        callData("42842e0e", a, b, n(5)),
		"setApprovalForAll(B, false)":                      callData("a22cb465", b, zero),
		"transferOwnership(B)":                             callData("f2fde38b", b),
		"transferFrom(A, B, 5, A)":                         callData("36c78516", a, b, n(5), a),
		"approve(A, B, MAX160, 9)" + unlimited:             callData("87517c45", a, b, max160, n(9)),
		"permit(A, B, MAX, 9, 27, ZERO, ZERO)" + unlimited: callData("d505accf", a, b, all, n(9), n(27), zero, zero),
		"permit(A, B, 0, 9, true, 27, ZERO, ZERO), which lets B take all of the owner's tokens": callData("8fcbaf0c", a, b, zero, n(9), n(1), n(27), zero, zero),
		"setApprovalForAll(B, true), which lets B take all of the owner's tokens":               callData("a22cb465", b, n(2)),
		"transfer(B, 5), with 1 data byte that is not shown":                                    append(callData("a9059cbb", b, n(5)), 0),
		"safeTransferFrom(A, B, 7, 5, …), with 64 data bytes that are not shown":                callData("f242432a", a, b, n(7), n(5), n(160), zero),
		"safeBatchTransferFrom(A, B, …), with 96 data bytes that are not shown":                 callData("2eb2c2d6", a, b, zero, zero, zero),
	} {
		tx := types.NewTx(&types.DynamicFeeTx{ChainID: common.Big1, To: &alice, Data: data})
		rig.Equal(t, letters.Replace(describe.EVMTx("W", tx)),
			"send 0 ETH from wallet W to A on Ethereum (chain 1), calling "+want+", for a fee of up to 0 ETH")
	}
}

func TestWhatIsNotACallIsNotShownAsOne(t *testing.T) {
	data := callData("a9059cbb", bob.Big(), common.Big1)
	has(t, describe.EVMTx("W", types.NewTx(&types.DynamicFeeTx{Data: data})), "68 data bytes that are not shown")
	has(t, describe.EVMTx("W", types.NewTx(&types.DynamicFeeTx{To: &alice, Data: data[:67]})), "67 data bytes that are not shown")
}

func TestTheFeeCountsBlobs(t *testing.T) {
	tx := types.NewTx(&types.BlobTx{ChainID: uint256.NewInt(1), BlobFeeCap: uint256.NewInt(1e12), BlobHashes: make([]common.Hash, 2)})
	has(t, describe.EVMTx("W", tx), "2 blobs that are not shown", "a fee of up to 0.262144 ETH")
}

func TestASetCodeTransactionSaysWhoseCodeGoesWhere(t *testing.T) {
	key, huge := rig.Must(crypto.GenerateKey())(t), new(uint256.Int).SetAllOne()
	account := crypto.PubkeyToAddress(key.PublicKey).Hex()
	sign := func(chain *uint256.Int, code common.Address) types.SetCodeAuthorization {
		return rig.Must(types.SignSetCode(key, types.SetCodeAuthorization{ChainID: *chain, Address: code}))(t)
	}
	list := []types.SetCodeAuthorization{sign(uint256.NewInt(10), bob), sign(new(uint256.Int), common.Address{}), {Address: alice}}
	has(t, letters.Replace(describe.EVMTx("W", types.NewTx(&types.SetCodeTx{AuthList: list}))),
		"give the code at B full control of account "+account+" on OP Mainnet (chain 10)",
		"remove any code from account "+account+" on every chain",
		"the code at A that is not validly signed")

	longest := types.NewTx(&types.SetCodeTx{
		ChainID: uint256.NewInt(1<<63 - 1), Value: huge, Gas: 1<<64 - 1, GasFeeCap: huge,
		Data:     callData("8fcbaf0c", slices.Repeat([]*big.Int{math.MaxBig256}, 100)...),
		AuthList: slices.Repeat([]types.SetCodeAuthorization{sign(huge, bob)}, 100),
	})
	has(t, describe.EVMTx(account, longest), "more authorizations that are not shown", "a fee of up to")
}

func typed(primaryType string, message map[string]any) string {
	return describe.TypedData("W", apitypes.TypedData{PrimaryType: primaryType, Message: message})
}

func TestAPermitSaysWhoMaySpend(t *testing.T) {
	type object = map[string]any
	const some, unlimited = ", which lets B spend tokens: ", ", which lets B spend an unlimited amount of tokens: "
	limited, all := object{"amount": "5"}, object{"amount": max160.String()}
	for _, c := range []struct {
		primaryType string
		message     object
		want        string
	}{
		{"Permit", object{"value": "5"}, some},
		{"Permit", object{"value": math.MaxBig256.String()}, unlimited},
		{"Permit", object{"allowed": true}, unlimited},
		{"Permit", object{"allowed": false}, "with no chain id: "},
		{"PermitSingle", object{"details": all}, unlimited},
		{"PermitBatch", object{"details": []any{limited, all}}, unlimited},
		{"PermitWitnessTransferFrom", object{"permitted": limited}, some},
		{"PermitBatchTransferFrom", object{"permitted": []any{all}}, unlimited},
	} {
		c.message["spender"] = bob.Hex()
		has(t, letters.Replace(typed(c.primaryType, c.message)), c.want)
	}
}

func TestALongListHidesNoFieldAfterIt(t *testing.T) {
	batch := func(count int) (description, lastToken string) {
		var details []any
		for i := range count {
			lastToken = common.Address{1, byte(i)}.Hex()
			details = append(details, map[string]any{"token": lastToken, "amount": max160.String(), "expiration": "1800000000", "nonce": "0"})
		}
		return typed("PermitBatch", map[string]any{"details": details, "spender": bob.Hex()}), lastToken
	}
	description, lastToken := batch(13)
	has(t, description, lastToken, `"spender":"`+bob.Hex())
	lacks(t, description, "not shown")
	description, _ = batch(200)
	has(t, description, `more items that are not shown],"spender":"`+bob.Hex())
}

func TestTypedDataOfAnyShapeFits(t *testing.T) {
	long, wide := strings.Repeat("\u3164", 500), map[string]any{}
	for i := range 250 {
		wide[fmt.Sprint(i, long)] = long
	}
	data := apitypes.TypedData{
		PrimaryType: long, Message: map[string]any{"a": wide, "b": wide}, Types: apitypes.Types{},
		Domain: apitypes.TypedDataDomain{Name: long, Version: long, VerifyingContract: long, Salt: long},
	}
	for _, name := range []string{"name", "version", "verifyingContract", "salt"} {
		data.Types["EIP712Domain"] = append(data.Types["EIP712Domain"], apitypes.Type{Name: name, Type: "string"})
	}
	has(t, describe.TypedData("W", data), "with salt", "more fields that are not shown")
}
