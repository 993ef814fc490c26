package delegation

import (
	"regexp"
	"strings"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/input"
)

var idPattern = regexp.MustCompile(`^[\w-]{1,128}$`)

// isID reports whether s can be one of Dynamic's ids. Errors and logs repeat
// ids, so an API key that was put in the wrong place is not one.
func isID(s string) bool { return idPattern.MatchString(s) && !strings.HasPrefix(s, "dyn_") }

var errWalletID = errs.Invalid("delegation: a wallet id must be 1 to 128 letters, digits, - and _")

// cleanWalletID returns id in the one spelling under which it is stored.
func cleanWalletID(id string) (string, bool) {
	id = input.Canonical(id)
	return id, isID(id)
}
