package eip712

import (
	"errors"
	"fmt"
	"reflect"
	"strconv"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/crypto"
)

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

var atoms = func() map[string]*atom {
	all := map[string]*atom{}
	add := func(name string, k kind, size int) { all[name] = &atom{name, k, size} }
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

// encode returns v as a bool, a common.Address or a string in the standard form, and its encoding.
func (a atom) encode(v any) (standard any, word common.Hash, err error) {
	if value := reflect.ValueOf(v); isSequence(value) && value.Len() > maxSize {
		return nil, word, errTooLarge
	}
	var text string
	switch a.kind {
	case kindBool:
		return a.encodeBool(v)
	case kindString:
		text, word, err = a.encodeString(v)
	case kindAddress:
		return a.encodeAddress(v)
	case kindBytes:
		text, word, err = a.encodeBytes(v)
	default:
		text, word, err = a.encodeInteger(v)
	}
	if given, ok := v.(string); ok && given == text {
		return v, word, err // it needs no copy
	}
	return text, word, err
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
	s, ok := asString(v)
	if !ok {
		return "", common.Hash{}, mismatch(a.name, v)
	}
	return s, crypto.Keccak256Hash([]byte(s)), nil
}

func asString(v any) (string, bool) {
	if s, ok := v.(jsonString); ok {
		return string(s), true
	}
	s, ok := v.(string)
	return s, ok
}

func (a atom) encodeAddress(v any) (address common.Address, word common.Hash, err error) {
	b, err := a.toBytes(v)
	if s, ok := v.(string); ok && err != nil && common.IsHexAddress(s) { // go-ethereum needs no 0x
		b, err = common.FromHex(s), nil
	}
	if err != nil {
		return address, word, err
	}
	if len(b) != common.AddressLength {
		return address, word, fmt.Errorf("%d bytes are not a valid address", len(b))
	}
	address = common.Address(b)
	if s, fromJSON := v.(jsonString); fromJSON && string(s) != hexutil.Encode(b) && string(s) != address.Hex() {
		return address, word, errors.New("the address has a wrong checksum or a digit too few: " +
			"check it for a typing error")
	}
	return address, common.BytesToHash(b), nil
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
