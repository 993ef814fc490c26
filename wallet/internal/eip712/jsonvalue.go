package eip712

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/ethereum/go-ethereum/common/hexutil"
)

// Values from JSON have types of their own, because they are read by JavaScript's
// rules and not by go-ethereum's. A list is an []any, and null is nil.
type (
	jsonObject map[string]any
	jsonString string
	jsonNumber string
)

// parseJSON differs from json.Unmarshal in that it refuses a repeated key, and text
// that is not UTF-8. Parsers disagree on what those mean.
func parseJSON(s string) (any, error) {
	if !utf8.ValidString(s) {
		return nil, errors.New("the JSON is not valid UTF-8")
	}
	err := json.Unmarshal([]byte(s), new(json.RawMessage)) // a Decoder's tokens check less
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, fmt.Errorf("it is not valid JSON at byte %d: %w", syntax.Offset, err)
	}
	decoder := json.NewDecoder(strings.NewReader(s))
	decoder.UseNumber()
	return readValue(decoder, 0)
}

func readValue(d *json.Decoder, depth int) (any, error) {
	if depth > maxDepth+1 { // the message is itself one level down
		return nil, errTooDeep
	}
	token, err := d.Token()
	switch token := token.(type) {
	case string:
		return jsonString(token), nil
	case json.Number:
		return jsonNumber(token), nil
	case json.Delim:
		if token == '[' {
			return readList(d, depth)
		}
		return readObject(d, depth)
	}
	return token, err
}

func readList(d *json.Decoder, depth int) ([]any, error) {
	list := []any{}
	for d.More() {
		item, err := readValue(d, depth+1)
		if err != nil {
			return nil, within(fmt.Sprintf("[%d]", len(list)), err)
		}
		list = append(list, item)
	}
	_, err := d.Token()
	return list, err
}

func readObject(d *json.Decoder, depth int) (jsonObject, error) {
	object := jsonObject{}
	for d.More() {
		token, err := d.Token()
		if err != nil {
			return nil, err
		}
		key, _ := token.(string)
		if _, repeated := object[key]; repeated {
			return nil, within(key, errors.New("the key is repeated"))
		}
		if object[key], err = readValue(d, depth+1); err != nil {
			return nil, within(key, err)
		}
	}
	_, err := d.Token()
	return object, err
}

// object returns the object under key. One that is left out is empty.
func (o jsonObject) object(key string) (jsonObject, error) {
	value, present := o[key]
	object, ok := value.(jsonObject)
	if present && !ok {
		return nil, within(key, errors.New("it must be an object"))
	}
	return object, nil
}

// integer takes any spelling of an integer that JavaScript holds exactly, such as 1.0 or 1e3.
func (n jsonNumber) integer() (*big.Int, error) {
	if len(n) > maxDigits {
		return nil, errInexact
	}
	const precision = 512 // no fraction of maxDigits digits is rounded to an integer
	f, _, err := big.ParseFloat(string(n), 10, precision, big.ToNearestEven)
	if err != nil || !f.IsInt() {
		return nil, errInexact
	}
	i, _ := f.Int64() // the nearest, if f is out of range
	if i < -maxExactFloat || i > maxExactFloat {
		return nil, errInexact
	}
	return big.NewInt(i), nil
}

var (
	decimalPattern  = regexp.MustCompile(`^[+-]?\d+$`)
	prefixedPattern = regexp.MustCompile(`^0[xXoObB][[:xdigit:]]+$`)
)

// integer reads s as JavaScript's BigInt does, or returns nil. It takes no blank for 0.
func (s jsonString) integer() (n *big.Int) {
	switch digits := strings.Trim(string(s), " \t\r\n"); {
	case len(digits) > maxDigits:
	case decimalPattern.MatchString(digits):
		n, _ = new(big.Int).SetString(digits, 10)
	case prefixedPattern.MatchString(digits):
		n, _ = new(big.Int).SetString(digits, 0)
	}
	return n
}

// bytes reads hex as viem does: "" is empty, and an odd count of digits gets a zero in
// front. viem hashes any other text as UTF-8, which is seldom what was meant.
func (s jsonString) bytes() ([]byte, error) {
	digits, ok := strings.CutPrefix(string(s), "0x")
	if !ok && s != "" {
		return nil, hexutil.ErrMissingPrefix
	}
	return hex.DecodeString(strings.Repeat("0", len(digits)%2) + digits)
}
