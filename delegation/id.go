package delegation

import (
	"regexp"
	"strings"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

var (
	idPattern   = regexp.MustCompile(`^[\w-]{1,128}$`)
	uuidPattern = regexp.MustCompile(`^[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$`)
)

// isID reports whether s can be one of Dynamic's ids. Errors and logs repeat
// ids, so an API key that was put in the wrong place is not one.
func isID(s string) bool { return idPattern.MatchString(s) && !strings.HasPrefix(s, "dyn_") }

var errWalletID = errs.Invalid("delegation: a wallet id must be 1 to 128 letters, digits, - and _")

// cleanWalletID returns id in the one spelling under which it is stored.
func cleanWalletID(id string) (string, bool) {
	if id = text.Trim(id); uuidPattern.MatchString(id) {
		id = strings.ToLower(id)
	}
	return id, isID(id)
}
