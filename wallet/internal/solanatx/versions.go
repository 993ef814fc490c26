package solanatx

import (
	"fmt"
	"math/bits"
	"slices"
)

// A version 1 message has a mask, with a bit for each four bytes of its settings.
const (
	priorityFeeBits = 0b00011
	knownBits       = 0b11111 // also the limits on compute units, loaded data and the heap
)

// readV0 reads a version 0 message, or a legacy one, which has no lookup tables.
func readV0(r *Reader) Message {
	signers, keys, hasTables := readHeaderV0(r)
	r.Take(keySize) // the recent block's hash

	m := Message{Signers: signers}
	for n := r.length(); n > 0 && !r.failed; n-- {
		program, accounts, data := r.Uint8(), r.Take(r.length()), r.Take(r.length())
		in, ok := newInstruction(keys, program, accounts, data, hasTables)
		m.Instructions, r.failed = append(m.Instructions, in), r.failed || !ok
	}
	if hasTables {
		for n := r.length(); n > 0 && !r.failed; n-- {
			r.Take(keySize)    // a lookup table
			r.Take(r.length()) // the writable accounts in it
			r.Take(r.length()) // the read-only ones
		}
	}
	return m
}

func readHeaderV0(r *Reader) (signers, keys [][]byte, hasTables bool) {
	count := r.Uint8()
	if hasTables = count == version0; hasTables {
		count = r.Uint8()
	}
	r.Take(2) // how many of the keys are read-only
	signers, keys = readKeys(r, int(count), r.length())
	return signers, keys, hasTables
}

func readV1(r *Reader) (Message, error) {
	r.Take(1) // the version
	signerCount := int(r.Uint8())
	r.Take(2) // how many of the keys are read-only
	mask := r.Uint32()
	r.Take(keySize) // the recent block's hash
	instructionCount, keyCount := int(r.Uint8()), int(r.Uint8())
	signers, keys := readKeys(r, signerCount, keyCount)

	m := Message{Signers: signers, IsV1: true}
	settings := NewReader(r.Take(4 * bits.OnesCount32(mask)))
	switch fee := mask & priorityFeeBits; {
	case mask&^knownBits != 0, fee != 0 && fee != priorityFeeBits:
		return m, fmt.Errorf("its mask of settings, %#x, is not one that is known", mask)
	case fee != 0:
		m.PriorityFee = settings.Uint64()
	}

	sizes := NewReader(r.Take(4 * instructionCount))
	for n := instructionCount; n > 0 && !r.failed; n-- {
		program := sizes.Uint8()
		accounts, data := r.Take(int(sizes.Uint8())), r.Take(int(sizes.Uint16()))
		in, ok := newInstruction(keys, program, accounts, data, false)
		m.Instructions, r.failed = append(m.Instructions, in), r.failed || !ok
	}
	return m, nil
}

// readKeys reads a message's public keys, of which the first are its signers.
func readKeys(r *Reader, signerCount, keyCount int) (signers, keys [][]byte) {
	keys = slices.Collect(slices.Chunk(r.Take(keyCount*keySize), keySize))
	if signerCount > len(keys) {
		r.failed = true
		return nil, nil
	}
	return keys[:signerCount], keys
}

// newInstruction looks up an instruction's program and accounts, which are indexes
// into keys. An account's index may go beyond keys only if there are lookup tables.
func newInstruction(
	keys [][]byte, program byte, accounts, data []byte, hasTables bool,
) (Instruction, bool) {
	if int(program) >= len(keys) {
		return Instruction{}, false
	}
	in := Instruction{Program: keys[program], Accounts: make([][]byte, len(accounts)), Data: data}
	for i, index := range accounts {
		if int(index) < len(keys) {
			in.Accounts[i] = keys[index]
		} else if !hasTables {
			return Instruction{}, false
		}
	}
	return in, true
}
