package wallet

import (
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/wallet/internal/solanatx"
)

// Each description completes "Confirm that you want to …". Text that the caller
// chose is quoted, so that it cannot pass for our own words.

// These limits are in bytes as shown, with escapes. They keep every description
// within the 4 KiB that the client accepts.
const (
	maxShownText  = 2000 // a message, or all the values of typed data
	maxShownField = 200  // a name, or one value of typed data that is too long to show whole
	maxShownSteps = 3500 // the steps of a Solana transaction
)

// network is a chain's name, and its coin's.
type network struct{ name, coin string }

var evmNetworks = map[string]network{
	"1":        {"Ethereum", "ETH"},
	"10":       {"OP Mainnet", "ETH"},
	"56":       {"BNB Smart Chain", "BNB"},
	"137":      {"Polygon", "POL"},
	"8453":     {"Base", "ETH"},
	"42161":    {"Arbitrum One", "ETH"},
	"43114":    {"Avalanche", "AVAX"},
	"84532":    {"Base Sepolia", "ETH"},
	"11155111": {"Sepolia", "ETH"},
}

var clusterNames = map[Cluster]string{
	SolanaMainnet: "Solana mainnet",
	SolanaTestnet: "Solana testnet",
	SolanaDevnet:  "Solana devnet",
}

// tokenCalls are the calls of ERC-20 that take an address and an amount, by selector.
var tokenCalls = map[string]string{
	"\xa9\x05\x9c\xbb": "transfer",
	"\x09\x5e\xa7\xb3": "approve",
}

func describeMessage(wallet string, message []byte) string {
	if !utf8.Valid(message) {
		shown, rest := shorten(fmt.Sprintf("%#x", message), maxShownText, text.Plain)
		return fmt.Sprintf("use wallet %s to sign the bytes %s%s", wallet, shown, rest)
	}
	return fmt.Sprintf("use wallet %s to sign the message %s", wallet, quote(string(message), maxShownText))
}

func describeTypedData(wallet string, data apitypes.TypedData) string {
	s := fmt.Sprintf("use wallet %s to sign %s data", wallet, quote(data.PrimaryType, maxShownField))
	if data.Domain.Name != "" {
		s += " for " + quote(data.Domain.Name, maxShownField)
	}
	if data.Domain.VerifyingContract != "" {
		s += " at contract " + data.Domain.VerifyingContract
	}
	if data.Domain.ChainId != nil {
		id := (*big.Int)(data.Domain.ChainId).String()
		s += " on " + chainName(evmNetworks[id].name, id)
	}
	values, _ := json.Marshal(data.Message) // only strings and booleans, in lists and maps
	shown, rest := shorten(string(values), maxShownText, text.Plain)
	if rest != "" { // one long value must not hide a recipient or an amount that follows it
		values, _ = json.Marshal(shortenValues(data.Message))
		shown, rest = shorten(string(values), maxShownText, text.Plain)
	}
	return s + ": " + shown + rest
}

// shortenValues returns a copy of a value of typed data, with each long string cut.
func shortenValues(value any) any {
	switch value := value.(type) {
	case string:
		shown, rest := shorten(value, maxShownField, text.Plain)
		return shown + rest
	case []any:
		short := make([]any, len(value))
		for i, item := range value {
			short[i] = shortenValues(item)
		}
		return short
	case map[string]any:
		short := make(map[string]any, len(value))
		for name, field := range value {
			short[name] = shortenValues(field)
		}
		return short
	}
	return value
}

func describeEVMTx(wallet string, tx *types.Transaction) string {
	id := tx.ChainId().String()
	network := evmNetworks[id]
	amount := func(wei *big.Int) string {
		if network.coin == "" {
			return wei.String() + " wei"
		}
		return decimal(wei, 18) + " " + network.coin
	}

	recipient := "a new contract"
	if to := tx.To(); to != nil {
		recipient = to.Hex()
	}
	value := tx.Value()
	s := "send " + amount(value) + " from wallet " + wallet + " to " + recipient + " on " + chainName(network.name, id)
	if call, ok := describeTokenCall(tx); ok {
		s += ", calling " + call
	} else if len(tx.Data()) > 0 {
		s += fmt.Sprintf(", with %d bytes of data", len(tx.Data()))
	}
	if n := len(tx.SetCodeAuthorizations()); n > 0 {
		s += fmt.Sprintf(", setting the code of %d account(s)", n)
	}
	cost := tx.Cost()
	return s + ", for a fee of up to " + amount(cost.Sub(cost, value))
}

// describeTokenCall shows who gets the tokens, since the transaction's own
// recipient is only the token's contract.
func describeTokenCall(tx *types.Transaction) (string, bool) {
	const selector, word = 4, 32
	data := tx.Data()
	if tx.To() == nil || len(data) < selector+2*word {
		return "", false
	}
	name, ok := tokenCalls[string(data[:selector])]
	if !ok {
		return "", false
	}
	who := common.BytesToAddress(data[selector:][:word])
	units := new(big.Int).SetBytes(data[selector+word:][:word])
	return fmt.Sprintf("%s(%s, %s)", name, who.Hex(), units), true
}

func describeSolanaTx(wallet string, m solanatx.Message, cluster Cluster) string {
	var steps []string
	total := new(big.Int)
	for _, in := range m.Instructions {
		from, to, lamports, isTransfer := in.Transfer()
		call := "calls program " + base58.Encode(in.Program)
		switch {
		case isTransfer:
			amount := new(big.Int).SetUint64(lamports)
			total.Add(total, amount)
			steps = append(steps, fmt.Sprintf("sends %s SOL from %s to %s",
				decimal(amount, 9), solanaAddress(from), solanaAddress(to)))
		case !slices.Contains(steps, call):
			steps = append(steps, call)
		}
	}
	if len(steps) == 0 {
		steps = []string{"only pays a fee"}
	}
	const and = ", and "
	size := 0
	for i, step := range steps {
		if size += len(step) + len(and); size > maxShownSteps {
			const rest = "has %d more steps that are not shown; all its transfers add up to %s SOL"
			steps = append(steps[:i], fmt.Sprintf(rest, len(steps)-i, decimal(total, 9)))
			break
		}
	}
	return fmt.Sprintf("use wallet %s to sign a transaction on %s that %s",
		wallet, chainName(clusterNames[cluster], string(cluster)), strings.Join(steps, and))
}

func solanaAddress(key []byte) string {
	if key == nil {
		return "an account in a lookup table"
	}
	return base58.Encode(key)
}

func chainName(name, id string) string {
	if name == "" {
		return "chain " + id
	}
	return name + " (chain " + id + ")"
}

// decimal writes an amount of a coin's smallest unit in whole coins, exactly.
func decimal(units *big.Int, places int) string {
	digits := units.String()
	digits = strings.Repeat("0", max(0, places+1-len(digits))) + digits
	point := len(digits) - places
	return strings.TrimSuffix(digits[:point]+"."+strings.TrimRight(digits[point:], "0"), ".")
}

func quote(s string, limit int) string {
	shown, rest := shorten(s, limit, func(character string) string {
		quoted := strconv.Quote(character)
		return quoted[1 : len(quoted)-1]
	})
	return `"` + shown + `"` + rest
}

// shorten escapes as many characters of s as fit in limit bytes. If that is not
// all of them, rest says so.
func shorten(s string, limit int, escape func(string) string) (shown, rest string) {
	var b strings.Builder
	for i, character := range s {
		escaped := escape(string(character))
		if b.Len()+len(escaped) > limit {
			return b.String(), fmt.Sprintf(" and %d more characters", utf8.RuneCountInString(s[i:]))
		}
		b.WriteString(escaped)
	}
	return b.String(), ""
}
