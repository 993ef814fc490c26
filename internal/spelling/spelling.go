// Package spelling lists the ways in which one password may have been written. It is
// apart from text so that the root package does not link the Unicode tables.
package spelling

import (
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/stepup-go/stepup/internal/text"
)

// Passwords returns the passwords to try, each once, with the exact one first. Every
// try costs a key derivation, and a plain ASCII password has only one spelling.
func Passwords(password string) []string {
	line := strings.TrimRight(strings.TrimPrefix(password, "\ufeff"), "\r\n")
	decoded := text.Decode([]byte(password))
	var all []string
	for _, typed := range []string{password, line, decoded, text.Unquote(decoded)} {
		// ethers.js converts to NFKC. Systems differ in whether é is one character or two.
		for _, s := range []string{typed, norm.NFKC.String(typed), norm.NFC.String(typed), norm.NFD.String(typed)} {
			if !slices.Contains(all, s) {
				all = append(all, s)
			}
		}
	}
	return all
}
