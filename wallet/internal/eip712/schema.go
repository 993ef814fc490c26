package eip712

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
)

// delimiters are what EIP-712 joins names with before it hashes them. A name that
// had one would let data that reads as one thing have the digest of another.
const delimiters = "(),"

const anyLength = -1

// fieldType is an array if it has an element, a struct if it has a structure, and
// otherwise an atom.
type fieldType struct {
	name      string
	element   *fieldType
	length    int
	structure *structType
	atom      *atom
}

type structType struct {
	name       string
	fields     []field
	names      map[string]bool // of its fields, which may repeat one
	uses       []*structType   // the structs that its fields refer to
	definition []byte          // such as Mail(address to,string body)
	hash       common.Hash     // zero until typeHash has worked it out
}

type field struct {
	name string
	typ  *fieldType
}

// schema reads a document's types, each once, and only those that are asked for.
type schema struct {
	given   apitypes.Types
	structs map[string]*structType
}

func newSchema(types apitypes.Types) schema { return schema{types, map[string]*structType{}} }

// readStruct returns a struct type that is defined, and reads those that it refers to.
func (s schema) readStruct(name string) (*structType, error) {
	if t := s.structs[name]; t != nil {
		return t, nil
	}
	if name == "" || strings.ContainsAny(name, delimiters+"[") {
		return nil, fmt.Errorf("types: the name %.40q is empty, or has a comma, "+
			"a parenthesis or a bracket", name)
	}
	given := s.given[name]
	t := &structType{name: name, fields: make([]field, len(given)), names: map[string]bool{}}
	s.structs[name] = t // now, because its fields may refer back to it

	t.definition = append(append(make([]byte, 0, 128), name...), '(')
	for i, f := range given {
		typ, base, err := s.readField(f)
		if err != nil {
			return nil, within("types", within(name, within(f.Name, err)))
		}
		if base.atom == nil {
			if base.structure, err = s.readStruct(base.name); err != nil {
				return nil, err
			}
			t.uses = append(t.uses, base.structure)
		}
		t.fields[i], t.names[f.Name] = field{f.Name, typ}, true
		if i > 0 {
			t.definition = append(t.definition, ',')
		}
		t.definition = append(t.definition, f.Type+" "+f.Name...)
	}
	t.definition = append(t.definition, ')')
	return t, nil
}

// readField returns a field's type, and its base, which is that type without brackets.
// If the base is a struct, it is left for the caller to read.
func (s schema) readField(f apitypes.Type) (typ, base *fieldType, err error) {
	if strings.ContainsAny(f.Name, delimiters) {
		return nil, nil, fmt.Errorf("the name %.40q has a comma or a parenthesis", f.Name)
	}
	typ = &fieldType{name: f.Type}
	for base = typ; strings.HasSuffix(base.name, "]"); base = base.element {
		open := strings.LastIndexByte(base.name, '[')
		length, ok := parseLength(base.name[open+1 : len(base.name)-1])
		if open < 0 || !ok {
			break
		}
		base.length, base.element = length, &fieldType{name: base.name[:open]}
	}
	switch name := base.name; {
	case !isIdentifier(name):
		return nil, nil, fmt.Errorf("%.40q is not a valid type", f.Type)
	case s.given[name] != nil:
	case atoms[name] != nil:
		base.atom = atoms[name]
	case name == "uint" || name == "int":
		return nil, nil, fmt.Errorf("tools hash the type %s in different ways: write %[1]s256", name)
	default:
		return nil, nil, fmt.Errorf("the type %.40q is not defined", name)
	}
	return typ, base, nil
}

func parseLength(digits string) (int, bool) {
	if digits == "" {
		return anyLength, true
	}
	length, err := strconv.Atoi(digits)
	return length, err == nil && isDecimal(digits)
}

// isIdentifier reports whether name has only the characters that viem allows in a type's.
func isIdentifier(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(r rune) bool {
		isAlphanumeric := r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r))
		return !isAlphanumeric && r != '_' && r != '$' && r != ':'
	})
}

// typeHash is the hash of the type's definition, followed by those of all the types
// that it refers to, in order of name.
func (t *structType) typeHash() common.Hash {
	if t.hash != (common.Hash{}) {
		return t.hash
	}
	all, seen := []*structType{t}, map[*structType]bool{t: true}
	for i := 0; i < len(all); i++ {
		for _, used := range all[i].uses {
			if !seen[used] {
				all, seen[used] = append(all, used), true
			}
		}
	}
	slices.SortFunc(all[1:], func(a, b *structType) int { return strings.Compare(a.name, b.name) })
	definitions := make([][]byte, len(all))
	for i, used := range all {
		definitions[i] = used.definition
	}
	t.hash = crypto.Keccak256Hash(definitions...)
	return t.hash
}
