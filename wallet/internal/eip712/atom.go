package eip712

import (
	"errors"
	"fmt"
	"math/big"
	"reflect"
	"strconv"
	"strings"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/crypto"
)

const (
	// maxExactFloat is the largest float64 that cannot be a rounded integer.
	maxExactFloat = 1<<53 - 1
	// maxDigits is ample for a 256-bit integer, and keeps parsing quick.
	maxDigits = 100
)

var errInexact = errors.New("the number is a fraction, or is beyond 2^53 - 1 " +
	"and may have lost digits: give large integers as strings")

type kind int

const (
	kindBool kind = iota
	kindString
	kindAddress
	kindBytes
	kindInt
	kindUint
)

// atom is a type that is neither a struct nor an array.
type atom struct {
	name string
	kind kind
	size int // in bytes, for integers and for bytes of a fixed size
}

var atoms = func() map[string]atom {
	all := map[string]atom{}
	add := func(name string, k kind, size int) { all[name] = atom{name, k, size} }
	add("bool", kindBool, 0)
	add("string", kindString, 0)
	add("address", kindAddress, 0)
	add("bytes", kindBytes, 0)
	for size := 1; size <= common.HashLength; size++ {
		add("bytes"+strconv.Itoa(size), kindBytes, size)
		add("int"+strconv.Itoa(8*size), kindInt, size)
		add("uint"+strconv.Itoa(8*size), kindUint, size)
	}
	return all
}()

// encode returns v's standard form, which is a bool or a string, and its encoding.
func (a atom) encode(v any) (standard any, word common.Hash, err error) {
	if value := reflect.ValueOf(v); isSequence(value) && value.Len() > maxSize {
		return nil, word, errTooLarge
	}
	switch a.kind {
	case kindBool:
		return a.encodeBool(v)
	case kindString:
		return a.encodeString(v)
	case kindAddress:
		return a.encodeAddress(v)
	case kindBytes:
		return a.encodeBytes(v)
	}
	return a.encodeInteger(v)
}

func isSequence(v reflect.Value) bool {
	return v.Kind() == reflect.String || v.Kind() == reflect.Slice || v.Kind() == reflect.Array
}

func (a atom) encodeBool(v any) (flag bool, word common.Hash, err error) {
	flag, ok := v.(bool)
	if !ok {
		return false, word, mismatch(a.name, v)
	}
	if flag {
		word[common.HashLength-1] = 1
	}
	return flag, word, nil
}

func (a atom) encodeString(v any) (string, common.Hash, error) {
	if s, ok := v.(jsonString); ok {
		v = string(s)
	}
	s, ok := v.(string)
	if !ok {
		return "", common.Hash{}, mismatch(a.name, v)
	}
	return s, crypto.Keccak256Hash([]byte(s)), nil
}

func (a atom) encodeAddress(v any) (standard string, word common.Hash, err error) {
	var b []byte
	if s, ok := v.(string); ok && common.IsHexAddress(s) { // go-ethereum needs no 0x
		b = common.FromHex(s)
	} else if b, err = a.toBytes(v); err != nil {
		return "", word, err
	}
	if len(b) != common.AddressLength {
		return "", word, fmt.Errorf("%d bytes are not a valid address", len(b))
	}
	standard = common.Address(b).Hex()
	if s, ok := v.(jsonString); ok && string(s) != standard && string(s) != strings.ToLower(standard) {
		return "", word, errors.New("the address has a wrong checksum or a digit too few: " +
			"check it for a typing error")
	}
	return standard, common.BytesToHash(b), nil
}

func (a atom) encodeBytes(v any) (standard string, word common.Hash, err error) {
	b, err := a.toBytes(v)
	switch {
	case err != nil:
		return "", word, err
	case a.size == 0:
		word = crypto.Keccak256Hash(b)
	case a.size == len(b):
		copy(word[:], b)
	default:
		return "", word, fmt.Errorf("%d bytes are not a valid %s", len(b), a.name)
	}
	return hexutil.Encode(b), word, nil
}

func (a atom) toBytes(v any) (b []byte, err error) {
	value := reflect.ValueOf(v)
	switch s, fromJSON := v.(jsonString); {
	case fromJSON:
		b, err = s.bytes()
	case value.Kind() == reflect.String:
		b, err = hexutil.Decode(value.String())
	case isSequence(value) && value.Type().Elem() == reflect.TypeFor[byte]():
		b = make([]byte, value.Len())
		reflect.Copy(reflect.ValueOf(b), value)
	default:
		return nil, mismatch(a.name, v)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: write it as 0x and pairs of hex digits", mismatch(a.name, v))
	}
	return b, nil
}

func (a atom) encodeInteger(v any) (string, common.Hash, error) {
	n, err := a.toInteger(v)
	if err != nil {
		return "", common.Hash{}, err
	}
	if !a.holds(n) {
		return "", common.Hash{}, fmt.Errorf("the number is outside the range of %s", a.name)
	}
	return n.String(), common.Hash(math.U256Bytes(new(big.Int).Set(n))), nil
}

func (a atom) toInteger(v any) (*big.Int, error) {
	var n *big.Int
	switch v := v.(type) {
	case *big.Int:
		n = v
	case *math.HexOrDecimal256:
		n = (*big.Int)(v)
	case float64: // what encoding/json makes of a number
		if v < -maxExactFloat || v > maxExactFloat || v != float64(int64(v)) {
			return nil, errInexact
		}
		n = big.NewInt(int64(v))
	case jsonNumber:
		return v.integer()
	case jsonString:
		n = v.integer()
	default:
		switch value := reflect.ValueOf(v); {
		case value.CanInt():
			n = big.NewInt(value.Int())
		case value.CanUint():
			n = new(big.Int).SetUint64(value.Uint())
		case value.Kind() == reflect.String && 0 < value.Len() && value.Len() <= maxDigits:
			n, _ = math.ParseBig256(value.String())
		}
	}
	if n == nil {
		return nil, mismatch(a.name, v)
	}
	return n, nil
}

// holds reports whether n is in the range of an integer type.
func (a atom) holds(n *big.Int) bool {
	bits := 8 * a.size
	switch {
	case n.BitLen() > bits:
		return false
	case a.kind == kindUint:
		return n.Sign() >= 0
	case n.Sign() < 0:
		return new(big.Int).Not(n).BitLen() < bits
	}
	return n.BitLen() < bits
}
