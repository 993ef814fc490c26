// Package dialing finds the national number in a phone number as it was typed,
// without a phone library.
//
// It knows just enough of each country's numbering to tell a prefix from the
// number's own first digits. Where it cannot tell, it refuses: a code sent to
// the wrong number goes to a stranger, and signs up a second account.
package dialing

import (
	"errors"
	"regexp"
	"strings"

	"github.com/stepup-go/stepup/internal/text"
)

// maxTyped is the most bytes that a number may have, punctuation included.
const maxTyped = 256

// ErrNotDigits is the error for text that is no phone number at all.
var ErrNotDigits = errors.New("a phone needs a calling code and a national number, both in digits")

var (
	errCallingCode = errors.New("no country has the phone's calling code: give one such as 1 or 44")
	errOtherCode   = errors.New("the phone's number starts with a plus sign, but not with its calling code")
	errUnclear     = errors.New("the phone's number has the wrong length, or its first digits may be a prefix: " +
		"check it, and write it with a plus sign and its calling code")
)

var punctuation = strings.NewReplacer("(", "", ")", "", "（", "", "）", "", ".", "", "/", "", "~", "", "＋", "+")

// Digits returns the digits of a number, and whether a plus sign came before
// them. It reports false if there is anything else but punctuation.
func Digits(typed string) (digits string, plus, ok bool) {
	if len(typed) > maxTyped {
		return "", false, false
	}
	bare := punctuation.Replace(text.Ungroup(strings.TrimPrefix(text.Unquote(typed), "tel:")))
	bare, plus = strings.CutPrefix(bare, "+")
	digits, ok = text.Digits(bare)
	return digits, plus, ok
}

// Region returns a typed country code in the form of ISO 3166.
func Region(typed string) string {
	if region := strings.ToUpper(text.Unquote(typed)); region != "UK" {
		return region
	}
	return "GB"
}

// Read returns the calling code and the national number, in digits and with no prefix.
func Read(typedCode, typedNumber string) (code, national string, err error) {
	code, _, codeOK := Digits(typedCode)
	digits, plus, numberOK := Digits(typedNumber)
	if !codeOK || !numberOK {
		return "", "", ErrNotDigits
	}
	code = strings.TrimLeft(code, "0")
	plan, known := plans()[code]
	if !known {
		return "", "", errCallingCode
	}
	// Each start is a place where the number, or its trunk prefix, may begin.
	starts := append(afterCode(digits, code), digits)
	if plus {
		rest, ok := strings.CutPrefix(digits, code)
		if !ok {
			return "", "", errOtherCode
		}
		starts = []string{rest}
	}
	national, ok := plan.choose(code, plan.readings(starts))
	if !ok {
		return "", "", errUnclear
	}
	return code, national, nil
}

// IsClear reports whether Read leaves a national number as it is.
func IsClear(code, national string) bool {
	_, read, err := Read(code, national)
	return err == nil && read == national
}

// exitPrefix matches what people dial in place of a plus sign, or nothing.
var exitPrefix = regexp.MustCompile(`^(|0|00\d{0,3}|01\d|810|119)$`)

// afterCode returns what follows the calling code, for each way in which digits
// can be an international number that lacks its plus sign.
func afterCode(digits, code string) (rests []string) {
	for i := range digits {
		if rest, ok := strings.CutPrefix(digits[i:], code); ok && exitPrefix.MatchString(digits[:i]) {
			rests = append(rests, rest)
		}
	}
	return rests
}
