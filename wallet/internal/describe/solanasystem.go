package describe

import (
	"fmt"
	"math"
)

// The System Program's instructions, by their number.
const (
	createAccount = iota
	assign
	transfer
	createAccountWithSeed
	advanceNonce
	withdrawNonce
	initializeNonce
	authorizeNonce
	allocate
	allocateWithSeed
	assignWithSeed
	transferWithSeed
)

func systemStep(in instruction) step {
	switch in.Uint32() {
	case transfer, withdrawNonce:
		return sends(in.Uint64(), in.account(0), in.account(1))
	case transferWithSeed:
		return sends(in.Uint64(), in.account(0), in.account(2))
	case createAccountWithSeed:
		base := in.seed()
		return stepf("%s and derived from %s", creates(in), base)
	case createAccount:
		return step{words: creates(in)}
	case assign:
		return assigns(in)
	case assignWithSeed:
		in.seed()
		return assigns(in)
	case allocateWithSeed:
		in.seed()
		in.Uint64() // the size
		return assigns(in)
	case allocate:
		return stepf("gives account %s %d bytes of data, after which it may be unable to send SOL",
			in.account(0), in.Uint64())
	case initializeNonce, authorizeNonce:
		return stepf("gives %s control of nonce account %s and its SOL", in.address(), in.account(0))
	case advanceNonce:
		return stepf("uses nonce account %s, so it may never expire", in.account(0))
	}
	return step{}
}

func sends(lamports uint64, from, to string) step {
	s := stepf("sends %s from %s to %s", sol(bigOf(lamports)), from, to)
	s.onlySends, s.lamports = true, lamports
	return s
}

func creates(in instruction) string {
	lamports, _, owner := in.Uint64(), in.Uint64(), in.address() // the second is the size
	return fmt.Sprintf("%s, a new account owned by program %s",
		sends(lamports, in.account(0), in.account(1)).words, owner)
}

func assigns(in instruction) step {
	return stepf("gives account %s and all its SOL to program %s", in.account(0), in.address())
}

// seed reads the key and the text from which an account's address is derived, and
// returns the key, whose holder signs for the account.
func (in instruction) seed() (base string) {
	base = in.address()
	in.Take(int(min(in.Uint64(), math.MaxInt32)))
	return base
}
