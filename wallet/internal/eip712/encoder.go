package eip712

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"unicode/utf8"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
)

var errTooDeep = fmt.Errorf("the values are more than %d levels deep", maxDepth)

// encoder goes through a document's values once. For each it returns a checked
// copy (value.go), and appends to words the 32 bytes that stand for the value in its parent's hash.
type encoder struct {
	words        []byte
	hasher       crypto.KeccakState
	size, values int // counted against the limits
}

// hashFrom replaces words[start:] with their hash.
func (e *encoder) hashFrom(start int) {
	e.hasher.Reset()
	_, _ = e.hasher.Write(e.words[start:]) // a hash never fails
	e.words = append(e.words[:start], make([]byte, common.HashLength)...)
	_, _ = e.hasher.Read(e.words[start:])
}

func (e *encoder) value(t *fieldType, v any, depth int) (any, error) {
	e.values++
	switch {
	case e.values > maxValues:
		return nil, fmt.Errorf("there are more than %d values", maxValues)
	case depth > maxDepth:
		return nil, errTooDeep
	case v == nil:
		return nil, errors.New("the value is missing")
	case t.element != nil:
		return e.array(t, v, depth)
	case t.structure != nil:
		return e.structure(t.structure, v, depth)
	}
	standard, word, err := t.atom.encode(v)
	switch standard := standard.(type) {
	case string:
		err = cmp.Or(err, e.count(standard))
	case common.Address:
		err = cmp.Or(err, e.grow(len("0x")+2*len(standard)))
	}
	e.words = append(e.words, word[:]...)
	return standard, err
}

func (e *encoder) structure(t *structType, v any, depth int) (structValue, error) {
	given, fromGo := v.(map[string]any)
	if object, ok := v.(jsonObject); ok {
		given = object
	} else if !fromGo {
		return structValue{}, mismatch(t.name, v)
	}
	values, start := make([]any, len(t.fields)), len(e.words)
	e.words = append(e.words, t.typeHash().Bytes()...)
	for i, field := range t.fields {
		value, err := e.value(field.typ, given[field.name], depth+1)
		if err = cmp.Or(err, e.grow(len(field.name))); err != nil {
			return structValue{}, within(field.name, err)
		}
		values[i] = value
	}
	// Dapps send values that their types do not name, and viem leaves those out.
	if fromGo && len(given) > len(t.names) {
		for name := range given {
			if !t.names[name] {
				return structValue{}, fmt.Errorf("the type %.40s has no field %.40q, "+
					"so it would not be signed", t.name, name)
			}
		}
	}
	e.hashFrom(start)
	return structValue{t, values}, nil
}

func (e *encoder) array(t *fieldType, v any, depth int) ([]any, error) {
	list := reflect.ValueOf(v)
	if list.Kind() != reflect.Slice && list.Kind() != reflect.Array {
		return nil, mismatch(t.name, v)
	}
	if t.length != anyLength && t.length != list.Len() {
		return nil, fmt.Errorf("%d values are not a valid %.40s", list.Len(), t.name)
	}
	standard, start := make([]any, 0, min(list.Len(), maxValues)), len(e.words)
	for i := range list.Len() {
		value, err := e.value(t.element, list.Index(i).Interface(), depth+1)
		if err != nil {
			return nil, within(fmt.Sprintf("[%d]", i), err)
		}
		standard = append(standard, value)
	}
	e.hashFrom(start)
	return standard, nil
}

func (e *encoder) countTypes(types apitypes.Types) error {
	count := 0
	for name, fields := range types {
		if count += max(len(fields), 1); count > maxFields {
			return fmt.Errorf("its types have more than %d fields", maxFields)
		}
		err := e.count(name)
		for _, field := range fields {
			if err == nil {
				err = e.count(field.Name, field.Type)
			}
		}
		if err != nil {
			return within("types", err)
		}
	}
	return nil
}

// count counts text against the limit, and refuses what JSON would alter.
func (e *encoder) count(texts ...string) error {
	for _, text := range texts {
		if err := e.grow(len(text)); err != nil {
			return err
		}
		if !utf8.ValidString(text) {
			return errors.New("the text is not valid UTF-8")
		}
	}
	return nil
}

func (e *encoder) grow(bytes int) error {
	if e.size += bytes; e.size > maxSize {
		return errTooLarge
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
