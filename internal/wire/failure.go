package wire

import (
	"cmp"
	"encoding/json"
	"strings"
)

// Failure is what an error body or an error event says.
type Failure struct {
	Code    string `json:"code"`
	Message string `json:"message"`
}

// ParseFailure reads both of Dynamic's shapes, {"error": "text", "code": "…"}
// and {"error": {"code": "…", "message": "…"}}. It keeps whatever fields it can
// read, and returns the zero Failure for a body that is not JSON.
func ParseFailure(body []byte) Failure {
	var outer struct {
		Failure
		Error json.RawMessage `json:"error"`
	}
	_ = json.Unmarshal(body, &outer)
	var inner Failure
	if json.Unmarshal(outer.Error, &inner.Message) != nil {
		_ = json.Unmarshal(outer.Error, &inner)
	}
	return Failure{Code: cmp.Or(inner.Code, outer.Code), Message: cmp.Or(inner.Message, outer.Message)}
}

// WantsStepUp reports whether a 403 with this body asks for an elevated token.
func (f Failure) WantsStepUp() bool {
	return strings.Contains(strings.ToLower(f.Code+" "+f.Message), "elevated")
}
