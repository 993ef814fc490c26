package eip712

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"

	"github.com/ethereum/go-ethereum/signer/core/apitypes"

	"github.com/stepup-go/stepup/internal/text"
)

// viem takes no struct whose name looks like an atom's.
var atomNamePattern = regexp.MustCompile(`^(address|bool|string|(u?int|bytes)\d*)$`)

// FromJSON reads the JSON of eth_signTypedData_v4, or a JSON string that holds it.
// The digest is viem's, so values that the types do not name are left out.
func FromJSON(data []byte) (Document, error) {
	if len(data) > maxSize {
		return Document{}, errTooLarge
	}
	parsed, err := parseJSON(text.Decode(data))
	if inner, ok := parsed.(jsonString); ok {
		parsed, err = parseJSON(string(inner))
	}
	if err != nil {
		return Document{}, err
	}
	root, ok := parsed.(jsonObject)
	if !ok {
		return Document{}, errors.New("it must be a JSON object with types, primaryType, " +
			"domain and message, as eth_signTypedData_v4 takes")
	}

	types, typesErr := readTypes(root)
	domain, domainErr := root.object("domain")
	message, messageErr := root.object("message")
	if err := cmp.Or(typesErr, domainErr, messageErr); err != nil {
		return Document{}, err
	}
	name, _ := root["primaryType"].(jsonString)
	if name != DomainType && types[string(name)] == nil {
		return Document{}, fmt.Errorf("primaryType is %.40q, and must name one of the types", name)
	}
	return encode(types, string(name), domain, message)
}

// readTypes checks every type, as viem does, even one that the message does not use.
func readTypes(root jsonObject) (apitypes.Types, error) {
	object, err := root.object("types")
	if err != nil {
		return nil, err
	}
	types, names := apitypes.Types{}, slices.Sorted(maps.Keys(object))
	for _, name := range names {
		if !isIdentifier(name) || atomNamePattern.MatchString(name) {
			return nil, fmt.Errorf("types: %.40q is not a valid name for a struct", name)
		}
		if types[name], err = readFields(object[name]); err != nil {
			return nil, within("types", within(name, err))
		}
	}
	schema := newSchema(types)
	for _, name := range names {
		if _, err := schema.readStruct(name); err != nil {
			return nil, err
		}
	}
	return types, nil
}

func readFields(v any) ([]apitypes.Type, error) {
	list, ok := v.([]any)
	if !ok {
		return nil, errors.New("it must be a list of fields")
	}
	fields := make([]apitypes.Type, len(list))
	for i, item := range list {
		field, _ := item.(jsonObject)
		name, hasName := field["name"].(jsonString)
		typ, hasType := field["type"].(jsonString)
		if !hasName || !hasType {
			return nil, within(fmt.Sprintf("[%d]", i),
				errors.New(`a field must have the strings "name" and "type"`))
		}
		fields[i] = apitypes.Type{Name: string(name), Type: string(typ)}
	}
	return fields, nil
}
