package eip712

import (
	"errors"
	"fmt"
	"math/big"
	"reflect"
	"strings"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/holiman/uint256"
)

const (
	// maxExactFloat is the largest float64 that cannot be a rounded integer.
	maxExactFloat = 1<<53 - 1
	// maxDigits is ample for a 256-bit integer, and keeps parsing quick.
	maxDigits = 100
)

var errInexact = errors.New("the number is a fraction, or is beyond 2^53 - 1 " +
	"and may have lost digits: give large integers as strings")

func (a atom) encodeInteger(v any) (string, common.Hash, error) {
	standard, word, err := a.toWord(v)
	if err != nil {
		return "", common.Hash{}, err
	}
	bits, negative, used := 8*a.size, standard[0] == '-', word
	if a.kind == kindInt {
		bits-- // one is for the sign
	}
	if negative {
		used.Not(&word)
	}
	if used.BitLen() > bits || negative && a.kind == kindUint {
		return "", common.Hash{}, a.outOfRange()
	}
	return standard, word.Bytes32(), nil
}

func (a atom) outOfRange() error {
	return fmt.Errorf("the number is outside the range of %s", a.name)
}

// toWord returns v in decimal, and in two's complement.
func (a atom) toWord(v any) (standard string, word uint256.Int, err error) {
	s, _ := asString(v)
	isStandard := s == "0" || isDecimal(s) && s[0] != '0'
	if isStandard && word.SetFromDecimal(s) == nil {
		return s, word, nil // as most are given, and without the cost of math/big
	}
	n, err := a.toBig(v)
	switch {
	case err != nil:
		return "", word, err
	case word.SetFromBig(n):
		return "", word, a.outOfRange()
	case n.Sign() < 0:
		return n.String(), word, nil
	}
	return word.Dec(), word, nil
}

func isDecimal(s string) bool {
	notDigit := func(r rune) bool { return r < '0' || r > '9' }
	return s != "" && len(s) <= maxDigits && !strings.ContainsFunc(s, notDigit)
}

func (a atom) toBig(v any) (*big.Int, error) {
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
