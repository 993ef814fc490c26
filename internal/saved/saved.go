// Package saved writes a value as versioned text that is safe in a URL.
package saved

import (
	"encoding/base64"
	"encoding/json"
	"strings"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

const maxSize = 64 << 10

// Format is a prefix, which has the version, and then base64url of JSON.
type Format struct {
	Name   string // for errors
	Prefix string
}

// Encode returns v as text. It fails if Decode would refuse the text.
func (f Format) Encode(v any) ([]byte, error) {
	plain, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	encoded := base64.RawURLEncoding.AppendEncode([]byte(f.Prefix), plain)
	if len(encoded) > maxSize {
		return nil, f.errTooLarge()
	}
	return encoded, nil
}

// Decode fills v from text that Encode made.
func (f Format) Decode(data []byte, v any) error {
	if len(data) > maxSize {
		return f.errTooLarge()
	}
	encoded, ok := strings.CutPrefix(text.Unquote(text.Decode(data)), f.Prefix)
	if !ok {
		return errs.Invalid("stepup: the text is not a %s, or is from a newer release", f.Name)
	}
	plain, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil || json.Unmarshal(plain, v) != nil {
		return errs.Invalid("stepup: the %s is damaged", f.Name)
	}
	return nil
}

func (f Format) errTooLarge() error {
	return errs.Invalid("stepup: the %s is over the limit of 64 KiB", f.Name)
}
