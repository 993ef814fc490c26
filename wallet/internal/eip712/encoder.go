package eip712

import (
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
)

var errTooDeep = fmt.Errorf("the values are more than %d levels deep", maxDepth)

// encoder goes through a document's values once. For each it returns the standard
// form, and the 32 bytes that stand for the value in its parent's hash.
type encoder struct {
	schema       schema
	size, values int // counted against the limits
}

func (e *encoder) value(typ string, v any, depth int) (any, common.Hash, error) {
	e.values++
	switch {
	case e.values > maxValues:
		return nil, common.Hash{}, fmt.Errorf("there are more than %d values", maxValues)
	case depth > maxDepth:
		return nil, common.Hash{}, errTooDeep
	case v == nil:
		return nil, common.Hash{}, errors.New("the value is missing")
	case strings.HasSuffix(typ, "]"):
		return e.array(typ, v, depth)
	case e.schema.types[typ] != nil:
		return e.structure(typ, v, depth)
	}
	standard, word, err := atoms[typ].encode(v)
	if text, ok := standard.(string); ok && err == nil {
		err = e.countText(text)
	}
	return standard, word, err
}

func (e *encoder) structure(typ string, v any, depth int) (map[string]any, common.Hash, error) {
	given, fromGo := v.(map[string]any)
	if object, ok := v.(jsonObject); ok {
		given = object
	} else if !fromGo {
		return nil, common.Hash{}, mismatch(typ, v)
	}
	fields := e.schema.types[typ]
	standard := make(map[string]any, len(fields))
	encoded := make([]byte, 0, (1+len(fields))*common.HashLength)
	encoded = append(encoded, e.schema.hash(typ).Bytes()...)
	for _, field := range fields {
		value, word, err := e.value(field.Type, given[field.Name], depth+1)
		if err == nil {
			err = e.countText(field.Name)
		}
		if err != nil {
			return nil, common.Hash{}, within(field.Name, err)
		}
		standard[field.Name], encoded = value, append(encoded, word[:]...)
	}
	if fromGo { // dapps send values that their types do not name, and viem leaves them out
		for name := range given {
			if standard[name] == nil {
				return nil, common.Hash{}, fmt.Errorf(
					"the type %.40s has no field %.40q, so it would not be signed", typ, name)
			}
		}
	}
	return standard, crypto.Keccak256Hash(encoded), nil
}

func (e *encoder) array(typ string, v any, depth int) ([]any, common.Hash, error) {
	list := reflect.ValueOf(v)
	if list.Kind() != reflect.Slice && list.Kind() != reflect.Array {
		return nil, common.Hash{}, mismatch(typ, v)
	}
	open := strings.LastIndexByte(typ, '[')
	if digits := typ[open+1 : len(typ)-1]; digits != "" {
		if length, err := strconv.Atoi(digits); err != nil || length != list.Len() {
			return nil, common.Hash{}, fmt.Errorf("%d values are not a valid %.40s", list.Len(), typ)
		}
	}
	length := min(list.Len(), maxValues)
	standard, encoded := make([]any, 0, length), make([]byte, 0, length*common.HashLength)
	for i := range list.Len() {
		value, word, err := e.value(typ[:open], list.Index(i).Interface(), depth+1)
		if err != nil {
			return nil, common.Hash{}, within(fmt.Sprintf("[%d]", i), err)
		}
		standard, encoded = append(standard, value), append(encoded, word[:]...)
	}
	return standard, crypto.Keccak256Hash(encoded), nil
}

func (e *encoder) countTypes(types apitypes.Types) error {
	count := 0
	for name, fields := range types {
		if count += max(len(fields), 1); count > maxFields {
			return fmt.Errorf("its types have more than %d fields", maxFields)
		}
		err := e.countText(name)
		for _, field := range fields {
			if err == nil {
				err = e.countText(field.Name, field.Type)
			}
		}
		if err != nil {
			return within("types", err)
		}
	}
	return nil
}

// countText counts text against the limit, and refuses what JSON would alter.
func (e *encoder) countText(texts ...string) error {
	for _, text := range texts {
		if e.size += len(text); e.size > maxSize {
			return errTooLarge
		}
		if !utf8.ValidString(text) {
			return errors.New("the text is not valid UTF-8")
		}
	}
	return nil
}

// mismatch is the error for a value of the wrong kind.
func mismatch(typ string, v any) error {
	kind := fmt.Sprintf("%T", v)
	switch v.(type) {
	case jsonString:
		kind = "string"
	case jsonNumber:
		kind = "number"
	case jsonObject:
		kind = "object"
	case []any:
		kind = "list"
	}
	return fmt.Errorf("this %s is not a valid %.40s", kind, typ)
}
