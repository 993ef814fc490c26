package wallet

import (
	"fmt"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

// account is a wallet's address, with the rules of its chain.
type account interface {
	// String returns the address as people write it.
	String() string
	chain() stepup.Chain
	// messagePayload prepares a message for signing.
	messagePayload(message []byte) (payload, error)
	// verify returns signature in its standard form, if the account made it over input.
	verify(input, signature []byte) ([]byte, bool)
	// owns reports whether key is the account's private key.
	owns(key []byte) bool
}

func parseAccount(w stepup.EmbeddedWallet) (a account, err error) {
	var ok bool
	switch w.Chain {
	case stepup.ChainEVM:
		a, ok = parseEVMAccount(w.Address)
	case stepup.ChainSolana:
		a, ok = parseSolanaAccount(w.Address)
	default:
		return nil, errs.Invalid("wallet: %s is not an EVM or a Solana wallet, "+
			"and no other chain is supported", text.Scrub(w.Address))
	}
	if !ok {
		return nil, fmt.Errorf("wallet: Dynamic gave a malformed address: %s", text.Scrub(w.Address))
	}
	return a, nil
}
