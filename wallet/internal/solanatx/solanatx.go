// Package solanatx reads the message of a Solana transaction, which is the part
// that is signed. It reads enough to say who signs and what is called.
package solanatx

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

const (
	// Solana's limits on a transaction, in bytes.
	maxSizeV0 = 1232 // and legacy
	maxSizeV1 = 4096

	keySize       = 32
	signatureSize = 64

	// A message's first byte gives its version. Below version0 it is a legacy message.
	version0 = 0x80
	version1 = 0x81
	offChain = 0xff // a message that is not a transaction
)

var errMalformed = errors.New("it is not a serialized message: " +
	"pass the transaction's message alone, without the signatures")

// Message is a transaction without its signatures.
type Message struct {
	// Signers are the public keys that must sign. The first pays the fee.
	Signers      [][]byte
	Instructions []Instruction
	// IsV1 is true for version 1, which gives its priority fee, in lamports, in
	// PriorityFee. Earlier versions set theirs with instructions.
	IsV1        bool
	PriorityFee uint64

	raw []byte
}

// Instruction is one call to a program.
type Instruction struct {
	Program []byte
	// Accounts has nil for an account that is named in a lookup table on the chain.
	Accounts [][]byte
	Data     []byte
}

// Parse reads a legacy, version 0 or version 1 message. The result points into message.
func Parse(message []byte) (m Message, err error) {
	r, limit := NewReader(message), maxSizeV0
	if bytes.HasPrefix(message, []byte{version1}) {
		limit = maxSizeV1
	}
	switch {
	case len(message) > limit:
		return Message{}, tooLarge(limit)
	case len(message) == 0 || message[0] <= version0:
		m = readV0(r)
	case message[0] == version1:
		m, err = readV1(r)
	default:
		err = fmt.Errorf("its first byte is %#x, and only legacy, version 0 and "+
			"version 1 messages are supported", message[0])
	}
	switch {
	case err != nil:
		return Message{}, err
	case r.failed || len(r.rest) > 0:
		return Message{}, errMalformed
	case m.IsV1 && len(message)+len(m.Signers)*signatureSize > limit:
		return Message{}, tooLarge(limit)
	}
	m.raw = message
	return m, nil
}

func tooLarge(limit int) error {
	return fmt.Errorf("it is too large: Solana's limit for its version is %d bytes, "+
		"with the signatures", limit)
}

// HasSigner reports whether key must sign m.
func (m Message) HasSigner(key []byte) bool {
	return slices.ContainsFunc(m.Signers, func(k []byte) bool { return bytes.Equal(k, key) })
}

// Unsigned returns the whole transaction, with blank signatures.
func (m Message) Unsigned() []byte {
	signatures := make([]byte, len(m.Signers)*signatureSize)
	if m.IsV1 {
		return slices.Concat(m.raw, signatures)
	}
	return slices.Concat(binary.AppendUvarint(nil, uint64(len(m.Signers))), signatures, m.raw)
}

// CouldAuthorize reports whether key's signature over data might be valid as a
// transaction's. It errs towards yes: it reads only the start of a message, and
// from version 1 on, the key anywhere is enough.
func CouldAuthorize(data, key []byte) bool {
	switch {
	case len(data) == 0 || data[0] == offChain:
		return false
	case data[0] > version0:
		return bytes.Contains(data, key)
	}
	signers, _, _ := readHeaderV0(NewReader(data))
	return Message{Signers: signers}.HasSigner(key)
}
