package solanatx_test

import (
	"bytes"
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
)

func TestTransfersAreRead(t *testing.T) {
	for _, c := range []struct{ message, to []byte }{{legacy, recipient}, {version0, nil}} {
		m := rig.Must(solanatx.Parse(c.message))(t)
		rig.Equal(t, m.HasSigner(payer) && !m.HasSigner(recipient), true)
		from, to, lamports, ok := m.Instructions[0].Transfer()
		rig.Equal(t, ok && bytes.Equal(from, payer) && bytes.Equal(to, c.to), true)
		rig.Equal(t, lamports, 261)
	}
}

func TestPartOfAMessageOrMoreThanOneIsRefused(t *testing.T) {
	for _, message := range [][]byte{legacy, version0} {
		for n := range len(message) {
			rig.Says(t, rig.Err(solanatx.Parse(message[:n])), "not a serialized message")
		}
		rig.Says(t, rig.Err(solanatx.Parse(append(slices.Clone(message), 0))), "not a serialized message")
		rig.Says(t, rig.Err(solanatx.Parse(solanatx.Unsigned(message, 1))), "not a serialized message")
	}
	rig.Says(t, rig.Err(solanatx.Parse([]byte{0x81, 1, 0, 0})), "version 0")
}

func TestCouldAuthorizeErrsTowardsYes(t *testing.T) {
	for name, c := range map[string]struct {
		data []byte
		want bool
	}{
		"legacy":               {legacy, true},
		"version 0":            {version0, true},
		"with bytes after it":  {append(slices.Clone(legacy), 0), true},
		"a later version":      {slices.Concat([]byte{0x81, 1, 2, 3}, payer), true},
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
			in.Transfer()
		}
	})
}
