package stepuptest

import (
	"crypto/rand"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/stepuptest/internal/keyset"
)

// state is all that a sandbox remembers. It has no lock: its Server holds one while a
// route's handler, or any other code, uses it.
type state struct {
	environmentID, apiToken string
	root                    string // the URL without the API's path
	// blankUser returns a user who belongs to the Server, and has nothing yet.
	blankUser func() *User
	sealing   chan struct{} // held while a backup is sealed, which may take 64 MiB

	settings Settings
	keys     *keyset.Set
	policies map[stepup.Scope]Policy
	users    []*User
	trusted  map[string]trustedKey
	wallets  map[string]*Wallet
	inbox    []Message
	faults   []*Fault
	log      []Request
	limits   limits

	sessions      ledger[*session]
	elevated      ledger[struct{}] // the ids of tokens that can still be spent
	nonces        nonceSet
	backupTokens  ledger[string]   // the id of the session that each stands for
	assertions    ledger[struct{}] // the ids of assertions that have been used
	verifications ledger[*verification]
	ceremonies    ledger[ceremony]
	flows         ledger[*flow]
	registrations ledger[registration]
}

func newState(root string, blankUser func() *User) *state {
	return &state{
		environmentID: newID(),
		apiToken:      "dyn_" + rand.Text(),
		root:          root,
		blankUser:     blankUser,
		sealing:       make(chan struct{}, 1),
		keys:          keyset.New(),
		policies:      map[stepup.Scope]Policy{},
		trusted:       map[string]trustedKey{},
		wallets:       map[string]*Wallet{},
	}
}
