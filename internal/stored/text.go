// Package stored has what the stored formats share: versioned text that is safe in a URL,
// and the name of one user's place in a store.
package stored

import (
	"encoding/base64"
	"encoding/json"
	"strconv"
	"strings"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

const maxSize = 64 << 10

// TextFormat is a letter, a version, a dot, and then base64url of JSON.
type TextFormat struct {
	Name   string // for errors
	Letter string
	Newest int // Decode reads the versions from 1 to this
}

// Value is what a Format writes. Its version is the oldest that can express it, so that
// earlier releases read all that they can.
type Value interface{ Version() int }

func (f TextFormat) prefix(version int) string { return f.Letter + strconv.Itoa(version) + "." }

// Encode returns v as text. It fails if Decode would refuse the text.
func (f TextFormat) Encode(v Value) ([]byte, error) {
	plain, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	encoded := base64.RawURLEncoding.AppendEncode([]byte(f.prefix(v.Version())), plain)
	if len(encoded) > maxSize {
		return nil, f.errTooLarge()
	}
	return encoded, nil
}

// Decode fills v from text that Encode made.
func (f TextFormat) Decode(data []byte, v Value) error {
	if len(data) > maxSize {
		return f.errTooLarge()
	}
	whole := text.Unquote(text.Decode(data))
	for version := 1; version <= f.Newest; version++ {
		encoded, ok := strings.CutPrefix(whole, f.prefix(version))
		if !ok {
			continue
		}
		plain, err := base64.RawURLEncoding.DecodeString(encoded)
		if err != nil || json.Unmarshal(plain, v) != nil {
			return errs.Invalid("stepup: the %s is damaged", f.Name)
		}
		if v.Version() == version {
			return nil
		}
	}
	return errs.Invalid("stepup: the text is not a %s, or is from a newer release", f.Name)
}

func (f TextFormat) errTooLarge() error {
	return errs.Invalid("stepup: the %s is over the limit of 64 KiB", f.Name)
}
