package solanatx_test

import (
	"bytes"
	"encoding/binary"
	"reflect"
	"slices"
	"testing"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/wallet/internal/solanatx"
)

var (
	payer     = bytes.Repeat([]byte{1}, 32)
	recipient = bytes.Repeat([]byte{2}, 32)
	system    = make([]byte, 32)
	blockHash = bytes.Repeat([]byte{9}, 32)
	send      = []byte{12, 2, 0, 0, 0, 5, 1, 0, 0, 0, 0, 0, 0} // a length, then: transfer 261 lamports

	legacy = slices.Concat([]byte{1, 0, 1, 3}, payer, recipient, system, blockHash, []byte{1, 2, 2, 0, 1}, send)
	// Its recipient is account 2, which is the first in its lookup table.
	version0 = slices.Concat([]byte{0x80, 1, 0, 1, 2}, payer, system, blockHash, []byte{1, 1, 2, 0, 2}, send,
		[]byte{1}, recipient, []byte{1, 7, 0})
	// It has a priority fee of 7 lamports, and a limit of 500 compute units.
	version1 = slices.Concat([]byte{0x81, 1, 0, 1, 0b111, 0, 0, 0}, blockHash, []byte{1, 3}, payer, recipient, system,
		[]byte{7, 0, 0, 0, 0, 0, 0, 0, 0xf4, 1, 0, 0}, []byte{2, 2, 12, 0}, []byte{0, 1}, send[1:])
)

func TestEveryVersionIsRead(t *testing.T) {
	for _, c := range []struct {
		message, to []byte
		fee         uint64
	}{{legacy, recipient, 0}, {version0, nil, 0}, {version1, recipient, 7}} {
		m := rig.Must(solanatx.Parse(c.message))(t)
		rig.Equal(t, m.HasSigner(payer) && !m.HasSigner(recipient), true)
		rig.Equal(t, m.PriorityFee, c.fee)
		want := []solanatx.Instruction{{Program: system, Accounts: [][]byte{payer, c.to}, Data: send[1:]}}
		rig.Equal(t, reflect.DeepEqual(m.Instructions, want), true)
	}
}

func TestPartOfAMessageOrAWholeTransactionIsRefused(t *testing.T) {
	for _, message := range [][]byte{legacy, version0, version1} {
		for n := range len(message) {
			rig.Says(t, rig.Err(solanatx.Parse(message[:n])), "not a serialized message")
		}
		rig.Says(t, rig.Err(solanatx.Parse(append(slices.Clone(message), 0))), "not a serialized message")
		whole := rig.Must(solanatx.Parse(message))(t).Unsigned()
		rig.Says(t, rig.Err(solanatx.Parse(whole)), "without the signatures")
	}
}

func TestWhatIsNotKnownIsRefusedByName(t *testing.T) {
	rig.Says(t, rig.Err(solanatx.Parse([]byte{0x82, 1, 0, 0})), "0x82", "version 1")
	for _, mask := range []byte{0b1101, 0b1110, 0b100011} { // half of a fee, and a new setting
		message := slices.Clone(version1)
		message[4] = mask
		rig.Says(t, rig.Err(solanatx.Parse(message)), "mask")
	}
	message := slices.Clone(version1)
	message[len(message)-13] = 3 // an account beyond the keys, with no table to hold it
	rig.Says(t, rig.Err(solanatx.Parse(message)), "not a serialized message")
}

func TestAVersion1TransactionMayHave4096BytesWithItsSignature(t *testing.T) {
	ofSize := func(size int) []byte {
		message := append(slices.Clone(version1), make([]byte, size-len(version1))...)
		binary.LittleEndian.PutUint16(message[len(version1)-16:], uint16(12+size-len(version1)))
		return message
	}
	rig.Equal(t, len(rig.Must(solanatx.Parse(ofSize(4096-64)))(t).Unsigned()), 4096)
	rig.Says(t, rig.Err(solanatx.Parse(ofSize(4096-63))), "too large", "4096")
	rig.Says(t, rig.Err(solanatx.Parse(make([]byte, 1233))), "too large", "1232")
}

func TestCouldAuthorizeErrsTowardsYes(t *testing.T) {
	for name, c := range map[string]struct {
		data []byte
		want bool
	}{
		"legacy":               {legacy, true},
		"version 0":            {version0, true},
		"with bytes after it":  {append(slices.Clone(legacy), 0), true},
		"version 1":            {version1, true},
		"a later version":      {slices.Concat([]byte{0x82, 1, 2, 3}, payer), true},
		"an off-chain message": {slices.Concat([]byte("\xffsolana offchain"), payer), false},
		"text":                 {[]byte("Sign in to example.com"), false},
		"text in Chinese":      {[]byte("登录"), false},
		"a key and an amount":  {slices.Concat([]byte("claim"), payer, []byte{1, 2}), false},
	} {
		if got := solanatx.CouldAuthorize(c.data, payer); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(legacy)
	f.Add(version0)
	f.Add(version1)
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := solanatx.Parse(data)
		if err != nil {
			return
		}
		for _, signer := range m.Signers {
			rig.Equal(t, solanatx.CouldAuthorize(data, signer), true)
		}
		for _, in := range m.Instructions {
			rig.Equal(t, len(in.Program), 32)
		}
		whole := m.Unsigned()
		rig.Equal(t, bytes.Contains(whole, data) && len(whole) >= len(data)+64*len(m.Signers), true)
	})
}
