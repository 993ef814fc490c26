package describe

import (
	"fmt"
	"math"
)

// The instructions of the SPL Token program and of Token-2022, by their number.
const (
	initializeAccount  = 1
	tokenTransfer      = 3
	approve            = 4
	revoke             = 5
	setAuthority       = 6
	mintTo             = 7
	burn               = 8
	closeAccount       = 9
	transferChecked    = 12
	approveChecked     = 13
	mintToChecked      = 14
	burnChecked        = 15
	initializeAccount2 = 16
	syncNative         = 17
	initializeAccount3 = 18
)

// powers are what setAuthority can hand over, by their number.
var powers = []string{
	"the power to mint token",
	"the power to freeze token",
	"the ownership of token account",
	"the power to close token account",
}

func tokenStep(in instruction) step {
	const (
		sends = "sends %s from token account %s to token account %s"
		lets  = "lets %s spend %s from token account %s"
		mints = "mints %s into token account %s"
		burns = "burns %s from token account %s"
		opens = "opens token account %s for the owner %s and token %s"

		unnamed = "a token that is not shown" // the instruction names only accounts
	)
	switch in.Uint8() {
	case tokenTransfer:
		return stepf(sends, in.units(unnamed).exact, in.account(0), in.account(1))
	case transferChecked:
		return stepf(sends, in.tokens(in.account(1)).exact, in.account(0), in.account(2))
	case approve:
		return stepf(lets, in.account(1), in.units(unnamed).allowance(), in.account(0))
	case approveChecked:
		return stepf(lets, in.account(2), in.tokens(in.account(1)).allowance(), in.account(0))
	case revoke:
		return stepf("ends any allowance on token account %s", in.account(0))
	case setAuthority:
		return authorityStep(in)
	case mintTo:
		return stepf(mints, in.units("token "+in.account(0)).exact, in.account(1))
	case mintToChecked:
		return stepf(mints, in.tokens(in.account(0)).exact, in.account(1))
	case burn:
		return stepf(burns, in.units("token "+in.account(1)).exact, in.account(0))
	case burnChecked:
		return stepf(burns, in.tokens(in.account(1)).exact, in.account(0))
	case closeAccount:
		return stepf("closes token account %s and sends all its SOL to %s", in.account(0), in.account(1))
	case initializeAccount:
		return stepf(opens, in.account(0), in.account(2), in.account(1))
	case initializeAccount2, initializeAccount3:
		return stepf(opens, in.account(0), in.address(), in.account(1))
	case syncNative:
		return stepf("wraps the SOL in token account %s", in.account(0))
	}
	return step{}
}

// token2022Step allows for what a token of that program can add to a transfer.
func token2022Step(in instruction) step {
	peek := *in.Reader
	kind, s := peek.Uint8(), tokenStep(in)
	if kind == tokenTransfer || kind == transferChecked {
		s.words += " (any fee or hook of the token is not shown)"
	}
	return s
}

func authorityStep(in instruction) step {
	power, hasHolder := int(in.Uint8()), in.Uint8() != 0
	switch {
	case power >= len(powers):
		return step{}
	case hasHolder:
		return stepf("gives %s %s %s", in.address(), powers[power], in.account(0))
	}
	return stepf("gives up %s %s", powers[power], in.account(0))
}

// associatedAccountStep reads the program that opens an owner's usual account for a token.
func associatedAccountStep(in instruction) step {
	const createIfMissing = 1
	if peek := *in.Reader; peek.Uint8() > createIfMissing { // no data at all means create
		return step{}
	}
	return stepf("opens token account %s for the owner %s and token %s, "+
		"with a deposit from %s that is not shown",
		in.account(1), in.account(2), in.account(3), in.account(0))
}

// tokenAmount is an amount in an instruction, in the token's smallest units and in words.
type tokenAmount struct {
	units uint64
	exact string
}

// units reads an amount that comes without the token's count of decimals.
func (in instruction) units(token string) tokenAmount {
	units := in.Uint64()
	return tokenAmount{units, fmt.Sprintf("%d base units of %s", units, token)}
}

// tokens reads an amount and a count of decimals, which the program checks.
func (in instruction) tokens(mint string) tokenAmount {
	units, decimals := in.Uint64(), int(in.Uint8())
	return tokenAmount{units, decimal(bigOf(units), decimals) + " of token " + mint}
}

func (a tokenAmount) allowance() string {
	if a.units >= math.MaxInt64 {
		return "an unlimited amount (" + a.exact + ")"
	}
	return a.exact
}
