// Package text cleans what people paste and what is shown to them.
package text

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// blank reports whether r is white space or an invisible character, such as a
// byte-order mark or the joiners that mail clients insert.
func blank(r rune) bool {
	return unicode.IsSpace(r) || unicode.In(r, unicode.Cf, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
}

// Trim removes white space and invisible characters from both ends of s.
func Trim(s string) string { return strings.TrimFunc(s, blank) }

// closingQuotes has the marks that open a quotation. Word processors and chat
// apps turn straight quotes into the curly ones.
var closingQuotes = map[rune]string{'"': `"`, '\'': `'`, '`': "`", '“': `”`, '‘': `’`}

// Unquote is Trim that also removes the quotes in which local storage and env
// files keep a value. It is for values that have no quotes of their own.
func Unquote(s string) string {
	for {
		s = Trim(s)
		opening, size := utf8.DecodeRuneInString(s)
		closing, opens := closingQuotes[opening]
		inner, closes := strings.CutSuffix(s[size:], closing)
		if !opens || !closes {
			return s
		}
		s = inner
	}
}

// Visible reports whether s is valid UTF-8 with no control character, white
// space or invisible character in it.
func Visible(s string) bool {
	hidden := func(r rune) bool { return blank(r) || !unicode.IsGraphic(r) }
	return utf8.ValidString(s) && !strings.ContainsFunc(s, hidden)
}

// Base64 decodes s, which may be in either alphabet, padded or not, and broken
// into lines.
func Base64(s string) ([]byte, error) {
	return base64.RawURLEncoding.DecodeString(toURLAlphabet.Replace(strings.TrimRight(s, "=\r\n")))
}

var toURLAlphabet = strings.NewReplacer("+", "-", "/", "_")

// Ungroup removes the spaces, dashes and invisible characters from s.
func Ungroup(s string) string {
	return strings.Map(func(r rune) rune {
		if blank(r) || unicode.Is(unicode.Dash, r) {
			return -1
		}
		return r
	}, s)
}

// Digits returns s ungrouped and in ASCII digits, whatever script it was typed
// in. It reports false if s is empty or holds anything else.
func Digits(s string) (string, bool) {
	var digits []byte
	for _, r := range Ungroup(s) {
		if !unicode.IsDigit(r) {
			return "", false
		}
		// Unicode lays out every script's digits as a run from zero to nine.
		zero := r
		for unicode.IsDigit(zero - 1) {
			zero--
		}
		digits = append(digits, "0123456789"[(r-zero)%10])
	}
	return string(digits), len(digits) > 0
}

// Decode returns the trimmed text of a file, which Windows may have saved as
// UTF-16. Every file that the SDK reads starts with an ASCII character, so a
// zero in the first two bytes gives the byte order where no mark does.
func Decode(file []byte) string {
	var order binary.ByteOrder
	switch {
	case len(file) < 2:
	case bytes.HasPrefix(file, []byte{0xff, 0xfe}), file[1] == 0:
		order = binary.LittleEndian
	case bytes.HasPrefix(file, []byte{0xfe, 0xff}), file[0] == 0:
		order = binary.BigEndian
	}
	if order == nil {
		return Trim(string(file))
	}
	units := make([]uint16, len(file)/2)
	for i := range units {
		units[i] = order.Uint16(file[2*i:])
	}
	return Trim(string(utf16.Decode(units)))
}

// MaxCode is the most bytes that a typed code may have, spaces included.
const MaxCode = 256

// Code returns a typed six-digit code as the server wants it, and reports
// whether it is one.
func Code(s string) (string, bool) {
	if len(s) > MaxCode {
		return "", false
	}
	digits, ok := Digits(Unquote(s))
	return digits, ok && len(digits) == 6
}
