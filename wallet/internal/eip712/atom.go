package eip712

import (
	"math/big"
	"reflect"
	"strconv"
	"strings"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/common/math"
)

// maxExactFloat is the largest float64 that cannot be a rounded integer.
const maxExactFloat = 1<<53 - 1

// maxDigits is ample for a 256-bit integer, and keeps parsing quick.
const maxDigits = 100

// atom returns a string, an address, bytes or an integer as its standard text.
func atom(typ string, v any) (string, bool) {
	switch {
	case typ == "string":
		s, ok := v.(string)
		return s, ok
	case typ == "address":
		if s, ok := v.(string); ok {
			return common.HexToAddress(s).Hex(), common.IsHexAddress(s)
		}
		b, ok := toBytes(v)
		return common.BytesToAddress(b).Hex(), ok && len(b) == common.AddressLength
	case strings.HasPrefix(typ, "bytes"):
		b, ok := toBytes(v)
		return hexutil.Encode(b), ok && (typ == "bytes" || typ == "bytes"+strconv.Itoa(len(b)))
	}
	n, ok := toInteger(v)
	if !ok || !fits(typ, n) {
		return "", false
	}
	return n.String(), true
}

func toBytes(v any) ([]byte, bool) {
	switch value := reflect.ValueOf(v); value.Kind() {
	case reflect.String:
		b, err := hexutil.Decode(value.String())
		return b, err == nil
	case reflect.Slice, reflect.Array:
		if value.Type().Elem() != reflect.TypeFor[byte]() {
			return nil, false
		}
		b := make([]byte, value.Len())
		reflect.Copy(reflect.ValueOf(b), value)
		return b, true
	}
	return nil, false
}

func toInteger(v any) (*big.Int, bool) {
	switch n := v.(type) {
	case *big.Int:
		return n, n != nil
	case *math.HexOrDecimal256:
		return (*big.Int)(n), n != nil
	case float64: // what encoding/json makes of a number
		exact := -maxExactFloat <= n && n <= maxExactFloat && n == float64(int64(n))
		return big.NewInt(int64(n)), exact
	}
	switch value := reflect.ValueOf(v); {
	case value.CanInt():
		return big.NewInt(value.Int()), true
	case value.CanUint():
		return new(big.Int).SetUint64(value.Uint()), true
	case value.Kind() == reflect.String && 0 < value.Len() && value.Len() <= maxDigits:
		return math.ParseBig256(value.String())
	}
	return nil, false
}

// fits reports whether typ is an integer type, such as uint8 or int256, that can hold n.
func fits(typ string, n *big.Int) bool {
	typ, unsigned := strings.CutPrefix(typ, "u")
	size, isInteger := strings.CutPrefix(typ, "int")
	bits, err := strconv.Atoi(size)
	switch {
	case !isInteger || err != nil:
		return false
	case unsigned:
		return n.Sign() >= 0 && n.BitLen() <= bits
	case n.Sign() < 0:
		return new(big.Int).Not(n).BitLen() < bits
	}
	return n.BitLen() < bits
}
