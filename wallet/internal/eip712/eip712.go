// Package eip712 copies typed data into one standard form.
//
// go-ethereum hashes typed data in which one value can be written in many ways,
// some of which change on the way through JSON: a []byte becomes base64, and a
// large number loses digits. In the standard form, the code that approves the
// data, the server that reads it as JSON, and the hash all see the same values.
package eip712

import (
	"errors"
	"fmt"
	"math/big"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
)

const domainType = "EIP712Domain"

// go-ethereum goes through all the fields again for each struct that it hashes,
// so these limits bound its time too.
const (
	maxFields = 256
	maxValues = 10_000
	maxDepth  = 32
)

// domainFields are the fields that a domain can have, in the order of EIP-712.
var domainFields = []apitypes.Type{
	{Name: "name", Type: "string"},
	{Name: "version", Type: "string"},
	{Name: "chainId", Type: "uint256"},
	{Name: "verifyingContract", Type: "address"},
	{Name: "salt", Type: "bytes32"},
}

// Normalize returns a deep copy of data in the standard form, and its digest.
// Integers become decimal strings, addresses get their checksum, and bytes become
// 0x and hex. It refuses data whose names and values exceed maxSize bytes.
func Normalize(data apitypes.TypedData, maxSize int) (apitypes.TypedData, []byte, error) {
	c := copier{maxSize: maxSize}
	copied, err := c.typedData(data)
	if err != nil {
		return apitypes.TypedData{}, nil, err
	}
	digest, _, err := apitypes.TypedDataAndHash(copied)
	return copied, digest, err
}

// copier counts what it has copied.
type copier struct {
	types                 apitypes.Types
	size, maxSize, values int
}

func (c *copier) typedData(data apitypes.TypedData) (out apitypes.TypedData, err error) {
	if err := c.copyTypes(data.Types); err != nil {
		return out, err
	}
	if len(c.types[data.PrimaryType]) == 0 || data.PrimaryType == domainType {
		return out, fmt.Errorf("PrimaryType is %q, and must name the message's type", data.PrimaryType)
	}
	out.Types, out.PrimaryType = c.types, data.PrimaryType
	if out.Domain, err = c.domain(data.Domain); err != nil {
		return out, fmt.Errorf("domain: %w", err)
	}
	if out.Message, err = c.structure(data.PrimaryType, data.Message, 0); err != nil {
		return out, fmt.Errorf("message: %w", err)
	}
	return out, nil
}

func (c *copier) copyTypes(types apitypes.Types) error {
	c.types = apitypes.Types{}
	count := 0
	for name, fields := range types {
		if count += max(len(fields), 1); count > maxFields {
			return fmt.Errorf("its types have more than %d fields", maxFields)
		}
		names := []string{name}
		for _, field := range fields {
			names = append(names, field.Name, field.Type)
		}
		if err := c.addText(names...); err != nil {
			return err
		}
		if i := slices.IndexFunc(names, hasDelimiter); i >= 0 {
			return fmt.Errorf("the name %q has a comma or a parenthesis", names[i])
		}
		c.types[name] = slices.Clone(fields)
	}
	return nil
}

// hasDelimiter reports whether name has one of the characters with which EIP-712
// joins names before it hashes them. Such a name lets data that reads as one thing
// have the digest of another.
func hasDelimiter(name string) bool { return strings.ContainsAny(name, "(),") }

// domain also adds the domain's type if the caller left it out, as viem and ethers allow.
func (c *copier) domain(d apitypes.TypedDataDomain) (apitypes.TypedDataDomain, error) {
	given := d.Map()
	if len(c.types[domainType]) == 0 {
		c.types[domainType] = slices.DeleteFunc(slices.Clone(domainFields),
			func(field apitypes.Type) bool { return given[field.Name] == nil })
	}
	for _, field := range c.types[domainType] {
		if !slices.Contains(domainFields, field) {
			return d, fmt.Errorf("EIP-712 has no domain field %q of type %q", field.Name, field.Type)
		}
	}
	values, err := c.structure(domainType, given, 0)
	if err != nil {
		return d, err
	}
	if d.ChainId != nil {
		d.ChainId = (*math.HexOrDecimal256)(new(big.Int).Set((*big.Int)(d.ChainId)))
	}
	d.VerifyingContract, _ = values["verifyingContract"].(string)
	d.Salt, _ = values["salt"].(string)
	return d, nil
}

func (c *copier) value(typ string, v any, depth int) (any, error) {
	if c.values++; c.values > maxValues || depth > maxDepth {
		return nil, fmt.Errorf("there are more than %d values, or %d levels", maxValues, maxDepth)
	}
	if strings.HasSuffix(typ, "]") {
		return c.array(typ, v, depth)
	}
	if c.types[typ] != nil {
		return c.structure(typ, v, depth)
	}
	if flag, ok := v.(bool); ok && typ == "bool" {
		return flag, nil
	}
	text, ok := atom(typ, v)
	if !ok {
		return nil, mismatch(typ, v)
	}
	return text, c.addText(text)
}

func (c *copier) structure(typ string, v any, depth int) (map[string]any, error) {
	given, ok := v.(map[string]any)
	if !ok {
		return nil, mismatch(typ, v)
	}
	copied := map[string]any{}
	for _, field := range c.types[typ] {
		value, err := c.value(field.Type, given[field.Name], depth+1)
		if err == nil {
			err = c.addText(field.Name)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", field.Name, err)
		}
		copied[field.Name] = value
	}
	for name := range given {
		if _, known := copied[name]; !known {
			return nil, fmt.Errorf("the type %s has no field %q, so it would not be signed", typ, name)
		}
	}
	return copied, nil
}

func (c *copier) array(typ string, v any, depth int) ([]any, error) {
	open := strings.LastIndexByte(typ, '[')
	list := reflect.ValueOf(v)
	if open < 0 || list.Kind() != reflect.Slice && list.Kind() != reflect.Array {
		return nil, mismatch(typ, v)
	}
	if length := typ[open+1 : len(typ)-1]; length != "" && length != strconv.Itoa(list.Len()) {
		return nil, fmt.Errorf("%d values are not a valid %s", list.Len(), typ)
	}
	copied := []any{}
	for i := range list.Len() {
		value, err := c.value(typ[:open], list.Index(i).Interface(), depth+1)
		if err != nil {
			return nil, fmt.Errorf("%d: %w", i, err)
		}
		copied = append(copied, value)
	}
	return copied, nil
}

// addText counts text against the limit, and refuses what JSON would alter.
func (c *copier) addText(texts ...string) error {
	for _, text := range texts {
		if c.size += len(text); c.size > c.maxSize {
			return fmt.Errorf("it is too large: the limit is %d bytes", c.maxSize)
		}
		if !utf8.ValidString(text) {
			return errors.New("the text is not valid UTF-8")
		}
	}
	return nil
}

func mismatch(typ string, v any) error {
	switch v.(type) {
	case nil:
		return errors.New("the value is missing")
	case float64:
		return fmt.Errorf("%v is not an exact %s: give large integers as strings", v, typ)
	}
	return fmt.Errorf("this %T is not a valid %s", v, typ)
}
