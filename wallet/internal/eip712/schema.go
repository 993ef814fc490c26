package eip712

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
)

// delimiters are what EIP-712 joins names with before it hashes them. A name that
// had one would let data that reads as one thing have the digest of another.
const delimiters = "(),"

var fieldTypePattern = regexp.MustCompile(`^[\w$:]+(\[\d*\])*$`)

// schema holds the struct types that a document uses, and hashes each one once.
type schema struct {
	types  apitypes.Types
	hashes map[string]common.Hash
}

// newSchema checks and copies the roots, and the types that they refer to.
func newSchema(types apitypes.Types, roots ...string) (schema, error) {
	s := schema{apitypes.Types{}, map[string]common.Hash{}}
	for _, name := range reachable(types, roots...) {
		if err := checkType(types, name); err != nil {
			return schema{}, err
		}
		s.types[name] = slices.Clone(types[name])
	}
	return s, nil
}

// reachable returns the roots, and then every other struct type that they refer to.
func reachable(types apitypes.Types, roots ...string) []string {
	names := slices.Clone(roots)
	seen := make(map[string]bool, len(types))
	for _, name := range roots {
		seen[name] = true
	}
	for i := 0; i < len(names); i++ {
		for _, field := range types[names[i]] {
			if name := baseType(field.Type); !seen[name] && types[name] != nil {
				seen[name] = true
				names = append(names, name)
			}
		}
	}
	return names
}

// baseType returns typ without its brackets.
func baseType(typ string) string {
	base, _, _ := strings.Cut(typ, "[")
	return base
}

func checkType(types apitypes.Types, name string) error {
	if name == "" || strings.ContainsAny(name, delimiters+"[") {
		return fmt.Errorf("types: the name %.40q is empty, or has a comma, "+
			"a parenthesis or a bracket", name)
	}
	for _, field := range types[name] {
		if err := checkField(types, field); err != nil {
			return within("types", within(name, within(field.Name, err)))
		}
	}
	return nil
}

func checkField(types apitypes.Types, field apitypes.Type) error {
	if strings.ContainsAny(field.Name, delimiters) {
		return fmt.Errorf("the name %.40q has a comma or a parenthesis", field.Name)
	}
	base := baseType(field.Type)
	_, isAtom := atoms[base]
	switch {
	case isAtom && base == field.Type:
		return nil
	case !fieldTypePattern.MatchString(field.Type):
		return fmt.Errorf("%.40q is not a valid type", field.Type)
	case isAtom || types[base] != nil:
		return nil
	case base == "uint" || base == "int":
		return fmt.Errorf("tools hash the type %s in different ways: write %[1]s256", base)
	}
	return fmt.Errorf("the type %.40q is not defined", base)
}

// hash returns the typeHash of EIP-712: that of the type's definition, followed by
// those of the types that it refers to, in order of name.
func (s schema) hash(typ string) common.Hash {
	if hash, ok := s.hashes[typ]; ok {
		return hash
	}
	names := reachable(s.types, typ)
	slices.Sort(names[1:])
	var encoded []byte
	for _, name := range names {
		encoded = append(append(encoded, name...), '(')
		for i, field := range s.types[name] {
			if i > 0 {
				encoded = append(encoded, ',')
			}
			encoded = append(encoded, field.Type+" "+field.Name...)
		}
		encoded = append(encoded, ')')
	}
	s.hashes[typ] = crypto.Keccak256Hash(encoded)
	return s.hashes[typ]
}
