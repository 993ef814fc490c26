package wire

import "encoding/json"

// Lenient holds a field whose form on the wire is not certain. A value that does not
// fit T leaves it zero, and does not fail the reply around it.
type Lenient[T any] struct{ Value T }

// UnmarshalJSON never fails.
func (l *Lenient[T]) UnmarshalJSON(data []byte) error {
	var value T
	if json.Unmarshal(data, &value) == nil {
		l.Value = value
	}
	return nil
}
