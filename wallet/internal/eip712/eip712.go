// Package eip712 hashes typed data, and copies it into one standard form.
//
// A value can be written in many ways, and some of them change on the way through
// JSON: a []byte becomes base64, and a large number loses digits. In the standard
// form, the code that approves the data, the server that reads it as JSON, and the
// hash all see the same values. Integers are decimal strings, addresses have their
// checksum, bytes are 0x and hex, and nothing is there that is not signed.
package eip712

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strings"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
)

// DomainType is the name of the domain's type.
const DomainType = "EIP712Domain"

const (
	maxSize   = 100_000 // bytes of JSON, and of names and values in the standard form
	maxFields = 256     // in all types together
	maxValues = 10_000
	maxDepth  = 32
)

var errTooLarge = fmt.Errorf("it is too large: the limit is %d bytes", maxSize)

// domainFields are the fields that a domain can have, in the order of EIP-712.
var domainFields = []apitypes.Type{
	{Name: "name", Type: "string"},
	{Name: "version", Type: "string"},
	{Name: "chainId", Type: "uint256"},
	{Name: "verifyingContract", Type: "address"},
	{Name: "salt", Type: "bytes32"},
}

// Document is typed data that has been checked and hashed. It shares no memory with its source.
type Document struct {
	Digest common.Hash

	structs         map[string]*structType // the types that it uses
	domain, message structValue
}

// Data returns the document in the standard form. It always has the domain's type, which
// tells an empty field from a missing one.
func (d Document) Data() apitypes.TypedData {
	types := make(apitypes.Types, len(d.structs))
	for name, t := range d.structs {
		types[name] = make([]apitypes.Type, len(t.fields))
		for i, f := range t.fields {
			types[name][i] = apitypes.Type{Name: f.name, Type: f.typ.name}
		}
	}
	return apitypes.TypedData{
		Types: types, PrimaryType: d.message.typ.name,
		Domain: domainOf(d.domain.standard()), Message: d.message.standard(),
	}
}

// FromGo reads typed data as go-ethereum holds it. It refuses a value that the types
// do not name, since the caller probably meant it to be signed.
func FromGo(data apitypes.TypedData) (Document, error) {
	if data.PrimaryType == DomainType || data.Types[data.PrimaryType] == nil {
		return Document{}, fmt.Errorf("PrimaryType is %.40q, and must name the message's type",
			data.PrimaryType)
	}
	domain, declared := data.Domain.Map(), data.Types[DomainType]
	if declared == nil && len(domain) == 0 {
		return Document{}, errors.New("the domain is empty: fill it in, " +
			"or declare the type EIP712Domain with no fields")
	}
	for _, field := range domainFields {
		isText := slices.Contains(declared, apitypes.Type{Name: field.Name, Type: "string"})
		if isText && domain[field.Name] == nil {
			domain[field.Name] = "" // Map leaves out what is empty
		}
	}
	return encode(data.Types, data.PrimaryType, domain, data.Message)
}

// encode is the one encoder behind FromGo and FromJSON.
func encode[Object map[string]any | jsonObject](
	types apitypes.Types, primaryType string, domain, message Object,
) (Document, error) {
	e := encoder{words: make([]byte, 0, 1024), hasher: crypto.NewKeccakState()}
	e.words = append(e.words, 0x19, 0x01) // what EIP-191 puts before typed data
	if err := e.countTypes(types); err != nil {
		return Document{}, err
	}
	if types[DomainType] == nil { // viem and ethers let the caller leave it out too
		types = maps.Clone(types)
		types[DomainType] = slices.DeleteFunc(slices.Clone(domainFields),
			func(field apitypes.Type) bool { return domain[field.Name] == nil })
	}
	schema := newSchema(types)
	domainType, domainErr := schema.readStruct(DomainType)
	messageType, messageErr := schema.readStruct(primaryType)
	if err := cmp.Or(domainErr, messageErr, checkDomainType(types[DomainType])); err != nil {
		return Document{}, err
	}

	doc := Document{structs: schema.structs, message: structValue{typ: messageType}}
	var err error
	if doc.domain, err = e.structure(domainType, domain, 0); err != nil {
		return Document{}, within("domain", err)
	}
	if messageType != domainType { // otherwise the domain is signed alone
		if doc.message, err = e.structure(messageType, message, 0); err != nil {
			return Document{}, within("message", err)
		}
	}
	e.hashFrom(0)
	doc.Digest = common.Hash(e.words)
	return doc, nil
}

// checkDomainType refuses a field that go-ethereum's TypedDataDomain cannot hold,
// because whoever approves the data would not see it.
func checkDomainType(fields []apitypes.Type) error {
	for _, field := range fields {
		atom, ok := atoms[field.Type]
		switch field.Name {
		case "name", "version", "verifyingContract", "salt":
			ok = ok && atom.kind != kindBool
		case "chainId":
			ok = ok && atom.kind == kindUint
		default:
			ok = false
		}
		if !ok {
			return fmt.Errorf("domain: EIP-712 has no domain field %.40q of type %.40q",
				field.Name, field.Type)
		}
	}
	return nil
}

func domainOf(values map[string]any) (d apitypes.TypedDataDomain) {
	d.Name, _ = values["name"].(string)
	d.Version, _ = values["version"].(string)
	d.VerifyingContract, _ = values["verifyingContract"].(string)
	d.Salt, _ = values["salt"].(string)
	if digits, ok := values["chainId"].(string); ok {
		id, _ := new(big.Int).SetString(digits, 10)
		d.ChainId = (*math.HexOrDecimal256)(id)
	}
	return d
}

// pathError is a refusal of the value at a path, such as message.items[2].amount.
type pathError struct {
	path string
	err  error
}

// Error keeps the path short, so that the cause is not cut off after it.
func (e pathError) Error() string {
	const maxPath = 120
	path := []rune(e.path)
	if len(path) > maxPath {
		return "…" + string(path[len(path)-maxPath:]) + ": " + e.err.Error()
	}
	return e.path + ": " + e.err.Error()
}

// within puts a field's name, or an index in brackets, at the start of err's path.
func within(step string, err error) error {
	inner, ok := errors.AsType[pathError](err)
	switch {
	case !ok:
		return pathError{step, err}
	case strings.HasPrefix(inner.path, "["):
		return pathError{step + inner.path, inner.err}
	}
	return pathError{step + "." + inner.path, inner.err}
}
