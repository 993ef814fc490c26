package text

import (
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

const (
	redacted = "[redacted]"
	// maxQuoted bounds, in characters, how much of someone else's text an error repeats.
	maxQuoted = 300
	// minSecret keeps a stray letter typed as a code from blanking half a message.
	minSecret = 4
)

var tokenPattern = regexp.MustCompile(`eyJ[\w=.-]{8,}|\bdyn_\w+`)

// Plain spells out the characters of s that would steer a terminal or reorder
// the text around them.
func Plain(s string) string {
	var b strings.Builder
	for _, r := range s {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return b.String()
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
