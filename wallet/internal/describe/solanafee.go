package describe

import (
	"cmp"
	"fmt"
	"math/big"

	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup/wallet/internal/solanatx"
)

const (
	computeBudgetProgram = "ComputeBudget111111111111111111111111111111"

	lamportsPerSignature = 5000
	// A transaction that sets no limit on compute units gets at most these.
	unitsPerInstruction       = 200_000
	unitsPerBudgetInstruction = 3000
	maxUnits                  = 1_400_000
)

// verifiers are the programs that check signatures. Each signature is charged for,
// and an instruction's first byte counts them.
var verifiers = map[string]bool{
	"Ed25519SigVerify111111111111111111111111111": true,
	"KeccakSecp256k11111111111111111111111111111": true,
	"Secp256r1SigVerify1111111111111111111111111": true,
}

// solanaFee is the most that a transaction can be charged, in lamports.
type solanaFee struct{ base, priority *big.Int }

// readFee also returns the instructions that do something other than set the fee.
func readFee(m solanatx.Message) (fee solanaFee, others []solanatx.Instruction) {
	var b budget
	signatures := uint64(len(m.Signers))
	for _, in := range m.Instructions {
		program := base58.Encode(in.Program)
		if program == computeBudgetProgram && !m.IsV1 && b.read(in.Data) {
			b.defaultUnits += unitsPerBudgetInstruction
			continue
		}
		b.defaultUnits += unitsPerInstruction
		others = append(others, in)
		if verifiers[program] && len(in.Data) > 0 {
			signatures += uint64(in.Data[0])
		}
	}
	fee = solanaFee{base: bigOf(signatures * lamportsPerSignature), priority: b.priorityFee()}
	if m.IsV1 {
		fee.priority = bigOf(m.PriorityFee)
	}
	return fee, others
}

// words gives no total on a cluster that is not Solana's own, whose base fee may differ.
func (f solanaFee) words(knownCluster bool) string {
	switch {
	case !knownCluster:
		return fmt.Sprintf("a priority fee of up to %s, and a base fee that is not shown",
			sol(f.priority))
	case f.priority.Sign() == 0:
		return "a fee of " + sol(f.base)
	}
	return fmt.Sprintf("a fee of up to %s, of which up to %s is a priority fee",
		sol(new(big.Int).Add(f.base, f.priority)), sol(f.priority))
}

// budget is what a transaction asks of the compute budget program. Solana refuses a
// transaction that sets a value twice, so which of the two is kept does not matter.
type budget struct {
	price               uint64 // in millionths of a lamport for each unit
	units, defaultUnits uint64
}

// read reports whether it understood the instruction.
func (b *budget) read(data []byte) bool {
	const heapSize, unitLimit, unitPrice, loadedDataLimit = 1, 2, 3, 4
	r := solanatx.NewReader(data)
	switch r.Uint8() {
	case heapSize, loadedDataLimit:
		r.Uint32()
	case unitLimit:
		b.units = max(b.units, uint64(r.Uint32()))
	case unitPrice:
		b.price = max(b.price, r.Uint64())
	default:
		return false
	}
	return !r.Failed()
}

// priorityFee is the price of all the units, rounded up to a lamport.
func (b budget) priorityFee() *big.Int {
	const million = 1_000_000
	units := min(cmp.Or(b.units, b.defaultUnits), maxUnits)
	fee := new(big.Int).Mul(bigOf(b.price), bigOf(units))
	return fee.Div(fee.Add(fee, bigOf(million-1)), bigOf(million))
}
