// Package describe tells a person what a signature would do.
//
// Each description completes "Confirm that you want to …", and fits in the 4 KiB that
// the client accepts. It gives every address that gains an amount or a power, and
// every fee. What it cannot read or fit, it says is not shown. Text that the caller
// chose is quoted, so that it cannot pass for our own words.
package describe

import (
	"fmt"
	"math/big"
	"strings"
	"unicode/utf8"
)

// These limits are in bytes as shown, with escapes.
const (
	maxDescription = 4 << 10
	maxMessage     = 2000
	maxName        = 200
)

// Message describes the signing of a message, on any chain.
func Message(wallet string, message []byte) string {
	s := "use wallet " + wallet + " to sign the "
	if utf8.Valid(message) {
		return s + "message " + quote(string(message), maxMessage)
	}
	const hashSize, maxBytes = 32, (maxMessage - len("0x")) / 2
	s += fmt.Sprintf("bytes %#x", message[:min(len(message), maxBytes)])
	switch {
	case len(message) > maxBytes:
		s += " and " + notShown(len(message)-maxBytes, "more byte")
	case len(message) == hashSize: // which is how smart accounts approve a transaction
		s += ", which may be the hash of an action that is not shown"
	}
	return s
}

// notShown returns a phrase such as "2 more steps that are not shown".
func notShown(count int, noun string) string {
	if count == 1 {
		return "1 " + noun + " that is not shown"
	}
	return fmt.Sprintf("%d %ss that are not shown", count, noun)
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
