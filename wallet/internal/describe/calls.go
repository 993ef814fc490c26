package describe

import (
	"math/big"
	"strconv"
	"strings"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"
)

const (
	selectorSize    = 4
	unlimitedAmount = "an unlimited amount of tokens"
)

// call is a contract's function that moves tokens or grants a power. The transaction's
// own recipient is only the contract, so the arguments say who gains.
type call struct {
	name   string
	params []string
	// effect, if set, says what the call grants.
	effect func(args []common.Hash) string
}

var calls = func() map[[selectorSize]byte]call {
	all := map[[selectorSize]byte]call{}
	add := func(signature string, effect func([]common.Hash) string) {
		name, params, _ := strings.Cut(strings.TrimSuffix(signature, ")"), "(")
		selector := [selectorSize]byte(crypto.Keccak256([]byte(signature)))
		all[selector] = call{name, strings.Split(params, ","), effect}
	}
	// ERC-20, and the permits of ERC-2612 and DAI
	add("transfer(address,uint256)", nil)
	add("transferFrom(address,address,uint256)", nil)
	add("approve(address,uint256)", allowance(0, 1))
	add("increaseAllowance(address,uint256)", allowance(0, 1))
	add("increaseApproval(address,uint256)", allowance(0, 1))
	add("permit(address,address,uint256,uint256,uint8,bytes32,bytes32)", allowance(1, 2))
	add("permit(address,address,uint256,uint256,bool,uint8,bytes32,bytes32)", allOrNothing(1, 4))
	// ERC-721 and ERC-1155
	add("safeTransferFrom(address,address,uint256)", nil)
	add("safeTransferFrom(address,address,uint256,bytes)", nil)
	add("safeTransferFrom(address,address,uint256,uint256,bytes)", nil)
	add("safeBatchTransferFrom(address,address,uint256[],uint256[],bytes)", nil)
	add("setApprovalForAll(address,bool)", allOrNothing(0, 1))
	// Permit2
	add("approve(address,address,uint160,uint48)", allowance(1, 2))
	add("transferFrom(address,address,uint160,address)", nil)
	// ERC-173
	add("transferOwnership(address)", nil)
	return all
}()

// readCall describes a known call. Arguments of variable length are left in rest.
func readCall(data []byte) (s string, rest []byte, ok bool) {
	if len(data) < selectorSize {
		return "", nil, false
	}
	c, ok := calls[[selectorSize]byte(data)]
	rest = data[selectorSize:]
	if !ok || len(rest) < len(c.params)*common.HashLength {
		return "", nil, false
	}
	var args []common.Hash
	var shown []string
	for _, param := range c.params {
		if param == "bytes" || strings.HasSuffix(param, "[]") {
			shown = append(shown, "…")
			break
		}
		arg := common.Hash(rest)
		args, shown = append(args, arg), append(shown, argument(param, arg))
		rest = rest[len(arg):]
	}
	s = c.name + "(" + strings.Join(shown, ", ") + ")"
	if c.effect != nil {
		s += c.effect(args)
	}
	return s, rest, true
}

// argument reads a word as a contract does that ignores stray bits. Others refuse the call.
func argument(param string, word common.Hash) string {
	switch param {
	case "address":
		return common.BytesToAddress(word[:]).Hex()
	case "bool":
		return strconv.FormatBool(word != common.Hash{})
	case "bytes32":
		return word.Hex()
	}
	return word.Big().String()
}

// allowance is the effect of a call, given the positions of its spender and its amount.
// It says nothing of a smaller number, which in ERC-721's approve is a token's id.
func allowance(spender, amount int) func([]common.Hash) string {
	return func(args []common.Hash) string {
		if !isUnlimited(args[amount].Big()) {
			return ""
		}
		return ", which lets " + argument("address", args[spender]) + " spend " + unlimitedAmount
	}
}

// allOrNothing is the effect of a call, given the positions of its spender and its flag.
func allOrNothing(spender, flag int) func([]common.Hash) string {
	return func(args []common.Hash) string {
		if args[flag] == (common.Hash{}) {
			return ""
		}
		return ", which lets " + argument("address", args[spender]) + " take all of the owner's tokens"
	}
}

// isUnlimited reports whether an allowance is beyond any real token's supply. Dapps
// write "no limit" as the largest number of 256, 255, 160 or 128 bits.
func isUnlimited(amount *big.Int) bool { return amount.BitLen() >= 128 }
