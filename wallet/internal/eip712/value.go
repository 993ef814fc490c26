package eip712

import "github.com/ethereum/go-ethereum/common"

// structValue is the encoder's copy of a struct, with a value for each of its type's fields.
// A value is a bool, a string, a common.Address, a structValue, or a []any of those.
type structValue struct {
	typ    *structType
	values []any
}

func (s structValue) standard() map[string]any {
	fields := make(map[string]any, len(s.values))
	for i, value := range s.values {
		fields[s.typ.fields[i].name] = standardForm(value)
	}
	return fields
}

func standardForm(value any) any {
	switch value := value.(type) {
	case common.Address:
		return value.Hex()
	case structValue:
		return value.standard()
	case []any:
		list := make([]any, len(value))
		for i, element := range value {
			list[i] = standardForm(element)
		}
		return list
	}
	return value
}
