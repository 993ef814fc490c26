package text

import (
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	redacted = "[redacted]"
	// maxQuoted bounds, in characters, how much of someone else's text an error repeats.
	maxQuoted = 300
	// minSecret keeps a stray letter typed as a code from blanking half a message.
	minSecret = 4
)

var tokenPattern = regexp.MustCompile(`eyJ[\w=.-]{8,}|\bdyn_\w+`)

// Plain spells out the characters of s that would steer a terminal, reorder the text
// around them, or pass unseen, and any bytes that are not UTF-8. It does not change
// its own result.
func Plain(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if r == utf8.RuneError && size == 1 || !Legible(r) {
			b.WriteString(strings.Trim(strconv.QuoteToASCII(s[:size]), `"`))
		} else {
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	return b.String()
}

// Legible reports whether r is the ordinary space, or leaves a mark on the screen.
func Legible(r rune) bool {
	if r < utf8.RuneSelf {
		return unicode.IsPrint(r)
	}
	// Unicode counts these as symbols, but they are drawn blank.
	const brailleBlank, objectReplacement, nullNotehead = '\u2800', '\ufffc', '\U0001d159'
	drawnBlank := r == brailleBlank || r == objectReplacement || r == nullNotehead
	return unicode.IsPrint(r) && !blank(r) && !drawnBlank
}

// Scrub makes someone else's text fit for an error: plain, short, and free of
// JWTs, API tokens and the given secrets, which a server may have echoed.
func Scrub(s string, secrets ...string) string {
	for _, secret := range secrets {
		if len(secret) >= minSecret {
			s = strings.ReplaceAll(s, secret, redacted)
		}
	}
	s = tokenPattern.ReplaceAllLiteralString(s, redacted)
	count := 0
	for i := range s {
		if count++; count > maxQuoted {
			return Plain(s[:i]) + "…"
		}
	}
	return Plain(s)
}

// Hide stands in for a secret, and tells only whether it is set.
func Hide(secret string) string {
	if secret == "" {
		return `""`
	}
	return redacted
}
