package describe_test

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"testing"

	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup/wallet/internal/describe"
	"github.com/stepup-go/stepup/wallet/internal/solanatx"
)

// The tests in integration read each instruction as solana-go builds it.

const (
	system = "11111111111111111111111111111111"
	budget = "ComputeBudget111111111111111111111111111111"
	token  = "TokenkegQfeZyiNwAJbNbGKPFXCWuBvf9Ss623VQ5DA"
)

var (
	keyA, keyB, keyC = bytes.Repeat([]byte{1}, 32), bytes.Repeat([]byte{2}, 32), bytes.Repeat([]byte{3}, 32)
	keyLetters       = strings.NewReplacer(base58.Encode(keyA), "A", base58.Encode(keyB), "B", base58.Encode(keyC), "C")
)

// call makes an instruction with the accounts A, B and C.
func call(program string, fields ...any) solanatx.Instruction {
	in := solanatx.Instruction{Accounts: [][]byte{keyA, keyB, keyC}}
	in.Program, _ = base58.Decode(program)
	for _, field := range fields {
		in.Data, _ = binary.Append(in.Data, binary.LittleEndian, field)
	}
	return in
}

func send(lamports uint64) solanatx.Instruction { return call(system, uint32(2), lamports) }

func solana(t *testing.T, instructions ...solanatx.Instruction) string {
	t.Helper()
	description := describe.SolanaTx("W", solanatx.Message{Signers: [][]byte{keyA}, Instructions: instructions}, "101")
	has(t, description)
	return keyLetters.Replace(description)
}

func TestEveryPartOfASolanaFeeIsCounted(t *testing.T) {
	price := func(n uint64) solanatx.Instruction { return call(budget, uint8(3), n) }
	limit := func(n uint32) solanatx.Instruction { return call(budget, uint8(2), n) }
	has(t, solana(t, price(3e9), limit(1e6), send(1e6)),
		"that sends 0.001 SOL from A to B; A pays a fee of up to 3.000005 SOL, of which up to 3 SOL is a priority fee")
	has(t, solana(t, price(1e9), send(1)), "up to 0.203 SOL is a priority fee")
	has(t, solana(t, price(1e9), limit(1<<32-1)), "only pays a fee", "up to 1.4 SOL is")
	has(t, solana(t, price(1), limit(1)), "up to 0.000000001 SOL is")
	has(t, solana(t, price(1<<64-1), limit(1e6)), "up to 18446744073.709551615 SOL is")
	has(t, solana(t, call("Ed25519SigVerify111111111111111111111111111", uint8(3))), "a fee of 0.00002 SOL")

	v1 := solanatx.Message{Signers: [][]byte{keyB, keyA}, IsV1: true, PriorityFee: 2e9}
	has(t, keyLetters.Replace(describe.SolanaTx("W", v1, "101")), "B pays a fee of up to 2.00001 SOL")
}

func TestSmallTransfersHideNoLargeOneAndATotalIsTrue(t *testing.T) {
	steps := append(slices.Repeat([]solanatx.Instruction{send(1)}, 32), call(system, uint32(11), uint64(100e9)))
	has(t, solana(t, steps...), "sends 100 SOL from A to C", "more steps that are not shown", "add up to 100.000000032 SOL")

	for words, last := range map[string]solanatx.Instruction{
		"gives account A and all its SOL to program C":     call(system, uint32(1), keyC),
		"closes token account A":                           call(token, uint8(9)),
		"calls program C, with effects that are not shown": call(base58.Encode(keyC)),
	} {
		description := solana(t, append(steps, last)...)
		has(t, description, words, "more steps that are not shown")
		lacks(t, description, "add up")
	}
}

func TestAnInstructionThatCannotBeReadIsSaidNotToBeShown(t *testing.T) {
	oneAccount, inTable := send(1), send(1)
	oneAccount.Accounts, inTable.Accounts[1] = oneAccount.Accounts[:1], nil
	for _, in := range []solanatx.Instruction{
		oneAccount, call(system, uint32(2), uint32(1)), call(system, uint32(13), uint64(1)), call(system),
		call(system, uint32(3), keyC, uint64(1<<63)), call(token, uint8(6), uint8(9), uint8(0)), call(token, uint8(255)),
		call(budget, uint8(0), uint32(1), uint32(1e9)),
	} {
		has(t, solana(t, in), "that calls program "+base58.Encode(in.Program)+", with effects that are not shown;")
	}
	has(t, solana(t, inTable), "from A to an account in a lookup table (not shown)")
}

// Every message that can be read can be described, within the limit.
func FuzzSolanaTx(f *testing.F) {
	for _, in := range []solanatx.Instruction{
		send(1), call(system, uint32(3), keyC, uint64(1), uint8('s'), uint64(1), uint64(1), keyB),
		call(token, uint8(13), uint64(1), uint8(6)), call(budget, uint8(3), uint64(1)),
	} {
		keys := slices.Concat(keyA, keyB, in.Program)
		f.Add(slices.Concat([]byte{1, 0, 1, 3}, keys, keyC, []byte{1, 2, 3, 0, 1, 1, byte(len(in.Data))}, in.Data))
		f.Add(slices.Concat([]byte{0x81, 1, 0, 1, 0, 0, 0, 0}, keyC, []byte{1, 3}, keys, []byte{2, 3, byte(len(in.Data)), 0, 0, 1, 1}, in.Data))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := solanatx.Parse(data); err == nil && len(m.Signers) > 0 {
			has(t, describe.SolanaTx("W", m, "101"), " pays a fee of ")
		}
	})
}
