package describe

import (
	"fmt"
	"maps"
	"math"
	"math/big"
	"slices"
	"strings"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"

	"github.com/stepup-go/stepup/wallet/internal/eip712"
)

// TypedData describes the signing of typed data in the standard form of package eip712.
func TypedData(wallet string, data apitypes.TypedData) string {
	s := fmt.Sprintf("use wallet %s to sign %s data%s%s: ",
		wallet, quote(data.PrimaryType, maxName), domain(data), permit(data))
	return s + values(data.Message, maxDescription-len(s))
}

func domain(data apitypes.TypedData) (s string) {
	d, declared := data.Domain, map[string]string{}
	for _, field := range data.Types[eip712.DomainType] {
		declared[field.Name] = field.Type
	}
	add := func(field, words, value string) {
		switch declared[field] {
		case "":
		case "address", "bytes32":
			s += words + value
		default:
			s += words + quote(value, maxName)
		}
	}
	add("name", " for ", d.Name)
	add("version", " version ", d.Version)
	add("verifyingContract", " at contract ", d.VerifyingContract)
	add("salt", " with salt ", d.Salt)
	if d.ChainId == nil {
		return s + " with no chain id"
	}
	return s + " on " + evmChain((*big.Int)(d.ChainId))
}

// permit says who may spend, if data is a permit of ERC-2612, DAI, ERC-4494 or Permit2.
func permit(data apitypes.TypedData) string {
	spender, _ := data.Message["spender"].(string)
	if !strings.HasPrefix(data.PrimaryType, "Permit") || !common.IsHexAddress(spender) {
		return ""
	}
	switch m := data.Message; {
	case m["allowed"] == true, anyUnlimited([]any{m, m["details"], m["permitted"]}):
		return ", which lets " + spender + " spend " + unlimitedAmount
	case m["allowed"] == false, m["value"] == "0":
		return "" // it takes an allowance away
	}
	return ", which lets " + spender + " spend tokens"
}

// anyUnlimited looks at the amount of a permit's struct, or of each in a list.
func anyUnlimited(v any) bool {
	if list, ok := v.([]any); ok {
		return slices.ContainsFunc(list, anyUnlimited)
	}
	fields, _ := v.(map[string]any)
	return slices.ContainsFunc([]any{fields["value"], fields["amount"]}, func(amount any) bool {
		const maxDigits = 78 // of 256 bits
		digits, _ := amount.(string)
		n, ok := new(big.Int).SetString(digits[:min(len(digits), maxDigits)], 10)
		return ok && isUnlimited(n)
	})
}

// values writes a message in the manner of JSON, in at most room bytes. It shortens
// texts and then lists until it fits, so that a long value hides no field after it.
func values(message map[string]any, room int) string {
	p := printer{room: room, maxText: room, maxItems: math.MaxInt, maxFields: math.MaxInt}
	for {
		if p.print(message); len(p.out) <= room {
			return string(p.out)
		}
		p.out = nil
		switch {
		case p.maxText > maxName:
			p.maxText = maxName
		case p.maxItems > 0:
			p.maxItems = min(p.maxItems, 64) * 3 / 4
		default: // it fits at the latest with no fields
			p.maxFields = min(p.maxFields, 64) * 3 / 4
		}
	}
}

// printer writes values within its limits. It gives up once it has run out of room.
type printer struct {
	out                                []byte
	room, maxText, maxItems, maxFields int
}

func (p *printer) print(v any) {
	switch v := v.(type) {
	case string:
		p.write(quote(v, p.maxText))
	case []any:
		p.write("[")
		p.each(len(v), p.maxItems, "more item", func(i int) { p.print(v[i]) })
		p.write("]")
	case map[string]any:
		names := slices.Sorted(maps.Keys(v))
		p.write("{")
		p.each(len(names), p.maxFields, "more field", func(i int) {
			p.write(quote(names[i], maxName) + ":")
			p.print(v[names[i]])
		})
		p.write("}")
	default:
		p.write(fmt.Sprint(v))
	}
}

// each prints up to limit of count parts, with commas between them, and counts the rest.
func (p *printer) each(count, limit int, noun string, printPart func(i int)) {
	for i := 0; i < count && len(p.out) <= p.room; i++ {
		if i > 0 {
			p.write(",")
		}
		if i == limit {
			p.write(notShown(count-i, noun))
			return
		}
		printPart(i)
	}
}

func (p *printer) write(s string) { p.out = append(p.out, s...) }
