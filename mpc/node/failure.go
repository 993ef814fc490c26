package node

import (
	"errors"
	"strings"
)

// staleShare begins the library's error for a share that is no longer the wallet's.
const staleShare = "Mismatch between the public keys"

// safePhrases is all that may be repeated from an error of the library. The rest
// may be a share or a key, in a form that no filter would recognise.
var safePhrases = []string{
	staleShare,
	"Invalid secret share",
	"Invalid hex encoding",
	"Odd number of digits",
	"Invalid discriminant",
	"Out of bounds",
	"failed to downcast",
	"Invalid base58 encoding",
	"Invalid derivation path",
	"Failed connecting to server",
	"error sending request",

	// These are how networks usually fail.
	"connection refused",
	"connection reset",
	"connection closed",
	"certificate",
	"timed out",
	"timeout",

	"the ceremony gave its key to another party", // child.mjs says this
}

// libraryFailure returns the error for a job that the library failed with this message.
// No byte of the message is copied into it.
func libraryFailure(message string) error {
	var found []string
	message = strings.ToLower(message)
	for _, phrase := range safePhrases {
		if strings.Contains(message, strings.ToLower(phrase)) {
			found = append(found, phrase)
		}
	}
	reason := strings.Join(found, ": ")
	switch {
	case len(found) == 0:
		reason = "its reason is not shown, because it may quote a secret"
	case found[0] == staleShare:
		reason += ": the share is probably out of date, so get the wallet's current one, " +
			"by opening the wallet again or from a new delegation"
	}
	return errors.New("node: Dynamic's MPC library failed: " + reason)
}
