package describe

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/stepup-go/stepup/internal/text"
)

// quote puts s in quotes, and spells out each character that could not be seen or
// could pass for another. If that takes more than limit bytes, it says how much it cut.
func quote(s string, limit int) string {
	var b strings.Builder
	for s != "" {
		word := firstWord(s)
		isLatin := strings.ContainsFunc(word, func(r rune) bool { return unicode.Is(unicode.Latin, r) })
		// Unicode can write é as one character or as two. Only the usual way is shown as it is.
		isUsual := norm.NFC.IsNormalString(word)
		for i, r := range word {
			shown := string(r)
			if r == '"' || r == '\\' || !text.Legible(r) || !isUsual || isLatin && imitatesLatin(r) {
				shown = escape(r)
			}
			if b.Len()+len(shown) > limit {
				return fmt.Sprintf(`"%s" and %d more characters`, &b, utf8.RuneCountInString(s[i:]))
			}
			b.WriteString(shown)
		}
		s = s[len(word):]
	}
	return `"` + b.String() + `"`
}

// firstWord returns the first character of s, with the letters and accents that follow.
func firstWord(s string) string {
	for i, r := range s {
		if i > 0 && !unicode.IsLetter(r) && !unicode.IsMark(r) {
			return s[:i]
		}
	}
	return s
}

// imitatesLatin reports whether r is of a script that has letters with Latin shapes.
func imitatesLatin(r rune) bool {
	return r >= utf8.RuneSelf &&
		unicode.In(r, unicode.Cyrillic, unicode.Greek, unicode.Armenian, unicode.Cherokee, unicode.Lisu)
}

// escape returns r as Go writes it in a string of ASCII.
func escape(r rune) string {
	quoted := strconv.QuoteToASCII(string(r))
	return quoted[1 : len(quoted)-1]
}
