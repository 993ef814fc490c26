package solanatx

import "encoding/binary"

// Reader reads Solana's little-endian encodings. It gives zero values once it has
// run out of bytes, and records that it did.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader returns a Reader of data.
func NewReader(data []byte) *Reader { return &Reader{rest: data} }

// Failed reports whether a read went beyond the end.
func (r *Reader) Failed() bool { return r.failed }

// Take returns the next n bytes.
func (r *Reader) Take(n int) []byte {
	if n > len(r.rest) {
		r.rest, r.failed = nil, true
		return nil
	}
	taken := r.rest[:n]
	r.rest = r.rest[n:]
	return taken
}

// Key returns the next public key.
func (r *Reader) Key() []byte { return r.Take(keySize) }

// Uint8 returns the next byte.
func (r *Reader) Uint8() uint8 { return r.padded(1)[0] }

// Uint16 returns the number in the next two bytes.
func (r *Reader) Uint16() uint16 { return binary.LittleEndian.Uint16(r.padded(2)) }

// Uint32 returns the number in the next four bytes.
func (r *Reader) Uint32() uint32 { return binary.LittleEndian.Uint32(r.padded(4)) }

// Uint64 returns the number in the next eight bytes.
func (r *Reader) Uint64() uint64 { return binary.LittleEndian.Uint64(r.padded(8)) }

// padded is Take, with zeros in place of nothing.
func (r *Reader) padded(n int) []byte {
	if taken := r.Take(n); taken != nil {
		return taken
	}
	return make([]byte, n)
}

// length reads a compact-u16, which is a varint of at most three bytes.
func (r *Reader) length() int {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 || size > 3 {
		r.rest, r.failed = nil, true
		return 0
	}
	r.Take(size)
	return int(n) //nolint:gosec // at most 21 bits
}
