// Package solanatx reads the message of a Solana transaction, which is the part
// that is signed. It reads enough to say who signs and what is called.
package solanatx

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
)

// MaxSize is the most bytes that Solana accepts in a legacy or version 0 transaction.
const MaxSize = 1232

const (
	keySize       = 32
	signatureSize = 64
	// The first byte of a versioned message is this flag plus the version.
	versionFlag = 0x80
	// The first byte of an off-chain message, which no transaction may start with.
	offChain = 0xff
)

// Message is a transaction without its signatures.
type Message struct {
	// Signers are the public keys that must sign.
	Signers      [][]byte
	Instructions []Instruction
}

// Instruction is one call to a program.
type Instruction struct {
	Program []byte
	// Accounts has nil for an account that is named in a lookup table on the chain.
	Accounts [][]byte
	Data     []byte
}

// Parse reads a legacy or version 0 message. The result points into message.
func Parse(message []byte) (Message, error) {
	r := reader{rest: message}
	versioned := len(message) > 0 && message[0] >= versionFlag
	if versioned && r.byte() != versionFlag {
		return Message{}, errors.New("only legacy and version 0 messages are supported")
	}
	signers, keys := r.header()
	key := func(index byte) []byte {
		if int(index) < len(keys) {
			return keys[index]
		}
		r.failed = r.failed || !versioned
		return nil
	}
	r.take(keySize) // the recent block's hash

	m := Message{Signers: signers}
	for n := r.length(); n > 0 && !r.failed; n-- {
		in := Instruction{Program: key(r.byte())}
		for _, index := range r.take(r.length()) {
			in.Accounts = append(in.Accounts, key(index))
		}
		in.Data = r.take(r.length())
		r.failed = r.failed || in.Program == nil
		m.Instructions = append(m.Instructions, in)
	}
	if versioned {
		for n := r.length(); n > 0 && !r.failed; n-- {
			r.take(keySize)    // a lookup table
			r.take(r.length()) // the writable accounts in it
			r.take(r.length()) // the read-only ones
		}
	}
	if r.failed || len(r.rest) > 0 {
		return Message{}, errors.New("it is not a serialized message")
	}
	return m, nil
}

// HasSigner reports whether key must sign m.
func (m Message) HasSigner(key []byte) bool {
	return slices.ContainsFunc(m.Signers, func(k []byte) bool { return bytes.Equal(k, key) })
}

// CouldAuthorize reports whether key's signature over data might be valid as a
// transaction's. It errs towards yes: it reads only the start of a message, and
// in a version that it does not know, the key anywhere is enough.
func CouldAuthorize(data, key []byte) bool {
	r := reader{rest: data}
	switch {
	case len(data) == 0 || data[0] == offChain:
		return false
	case data[0] > versionFlag:
		return bytes.Contains(data, key)
	case data[0] == versionFlag:
		r.byte()
	}
	signers, _ := r.header()
	return Message{Signers: signers}.HasSigner(key)
}

// Unsigned returns the whole transaction for message, with blank signatures.
func Unsigned(message []byte, signers int) []byte {
	count := binary.AppendUvarint(nil, uint64(signers)) //nolint:gosec // a length
	return slices.Concat(count, make([]byte, signers*signatureSize), message)
}

// Transfer reports whether in is the system program's plain transfer of SOL.
// That program ignores any bytes after the amount, so Transfer does too.
func (in Instruction) Transfer() (from, to []byte, lamports uint64, ok bool) {
	isSystem := bytes.Equal(in.Program, make([]byte, keySize))
	amount, isTransfer := bytes.CutPrefix(in.Data, []byte{2, 0, 0, 0})
	if !isSystem || !isTransfer || len(amount) < 8 || len(in.Accounts) < 2 {
		return nil, nil, 0, false
	}
	return in.Accounts[0], in.Accounts[1], binary.LittleEndian.Uint64(amount), true
}

// reader gives zero values once it has run out of bytes, and records that it did.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) take(n int) []byte {
	if n > len(r.rest) {
		r.rest, r.failed = nil, true
		return nil
	}
	taken := r.rest[:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) byte() byte {
	if b := r.take(1); b != nil {
		return b[0]
	}
	return 0
}

// length reads a compact-u16, which is a varint of at most three bytes.
func (r *reader) length() int {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 || size > 3 {
		r.rest, r.failed = nil, true
		return 0
	}
	r.take(size)
	return int(n) //nolint:gosec // at most 21 bits
}

// header reads a message's public keys, of which the first are its signers.
func (r *reader) header() (signers, keys [][]byte) {
	count := int(r.byte())
	r.take(2) // how many of the keys are read-only
	keys = slices.Collect(slices.Chunk(r.take(r.length()*keySize), keySize))
	if count > len(keys) {
		r.failed = true
		return nil, nil
	}
	return keys[:count], keys
}
