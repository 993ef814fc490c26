package describe

import (
	"cmp"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strings"

	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup/wallet/internal/solanatx"
)

var clusterNames = map[string]string{
	"101": "Solana mainnet",
	"102": "Solana testnet",
	"103": "Solana devnet",
}

// programs has a reader for each program that is known, by its address. A reader
// returns the zero step for an instruction that it does not know.
var programs = map[string]func(instruction) step{
	"11111111111111111111111111111111":             systemStep,
	"TokenkegQfeZyiNwAJbNbGKPFXCWuBvf9Ss623VQ5DA":  tokenStep,
	"TokenzQdBNbLqP5VEhdkAS6EPFLC1PHnBqCXEpPxuEb":  token2022Step,
	"ATokenGPvbdGVxr1b2hvZbsiqW5xWH25efTNsLJA8knL": associatedAccountStep,
}

// step is what one instruction does.
type step struct {
	words string
	// onlySends is true if the step does nothing but send lamports.
	onlySends bool
	lamports  uint64
}

func stepf(format string, args ...any) step { return step{words: fmt.Sprintf(format, args...)} }

// SolanaTx describes the signing of a transaction for the cluster with Dynamic's id cluster.
func SolanaTx(wallet string, m solanatx.Message, cluster string) string {
	name := clusterNames[cluster]
	start := fmt.Sprintf("use wallet %s to sign a transaction on %s that ",
		wallet, chainName(name, cluster))
	fee, others := readFee(m)
	end := fmt.Sprintf("; %s pays %s", base58.Encode(m.Signers[0]), fee.words(name != ""))

	var steps []step
	unread := map[string]bool{} // such programs are named once
	for _, in := range others {
		program := base58.Encode(in.Program)
		if s, ok := readStep(program, in); ok {
			steps = append(steps, s)
		} else if !unread[program] {
			unread[program] = true
			steps = append(steps, stepf("calls program %s, with effects that are not shown", program))
		}
	}
	if len(steps) == 0 {
		return start + "only pays a fee" + end
	}
	return start + joinSteps(steps, maxDescription-len(start)-len(end)) + end
}

func readStep(program string, in solanatx.Instruction) (step, bool) {
	read, known := programs[program]
	if !known {
		return step{}, false
	}
	missing, data := false, solanatx.NewReader(in.Data)
	s := read(instruction{data, func(i int) string {
		switch {
		case i >= len(in.Accounts):
			missing = true
			return ""
		case in.Accounts[i] == nil:
			return "an account in a lookup table (not shown)"
		}
		return base58.Encode(in.Accounts[i])
	}})
	return s, s.words != "" && !missing && !data.Failed()
}

// instruction gives a program's reader the data and the accounts. The programs ignore
// any bytes after the ones that they need, so the readers do too.
type instruction struct {
	*solanatx.Reader
	account func(index int) string
}

// address reads the next public key of the data.
func (in instruction) address() string { return base58.Encode(in.Key()) }

// joinSteps lists steps in their order, in at most room bytes. If they do not all fit,
// the smallest transfers of SOL are the first to be left out.
func joinSteps(steps []step, room int) string {
	const and, roomForRest = ", and ", 150
	order := make([]int, len(steps))
	for i := range order {
		order[i] = i
	}
	weight := func(i int) uint64 {
		if steps[i].onlySends {
			return steps[i].lamports
		}
		return math.MaxUint64
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(weight(b), weight(a)) })

	fitting := 0
	for size := roomForRest; fitting < len(order); fitting++ {
		if size += len(steps[order[fitting]].words) + len(and); size > room {
			break
		}
	}
	var parts []string
	for _, i := range slices.Sorted(slices.Values(order[:fitting])) {
		parts = append(parts, steps[i].words)
	}
	if left := len(steps) - fitting; left > 0 {
		parts = append(parts, "has "+notShown(left, "more step")+total(steps))
	}
	return strings.Join(parts, and)
}

// total adds up steps, but only if no step could move anything else.
func total(steps []step) string {
	sum := new(big.Int)
	for _, s := range steps {
		if !s.onlySends {
			return ""
		}
		sum.Add(sum, bigOf(s.lamports))
	}
	return "; all its transfers add up to " + sol(sum)
}

func bigOf(n uint64) *big.Int { return new(big.Int).SetUint64(n) }

func sol(lamports *big.Int) string { return decimal(lamports, 9) + " SOL" }
