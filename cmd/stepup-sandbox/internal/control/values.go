package control

import (
	"crypto"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"math"
	"time"
)

// maxSpan bounds a duration, and how far the clock is from the real time.
const maxSpan = 100 * 365 * 24 * time.Hour

// seconds is a duration that JSON holds as a number of seconds.
type seconds time.Duration

func (s *seconds) UnmarshalJSON(data []byte) error {
	var n float64
	if json.Unmarshal(data, &n) != nil || math.Abs(n) > maxSpan.Seconds() {
		return errors.New("a duration is a number of seconds, of at most 100 years")
	}
	*s = seconds(n * float64(time.Second))
	return nil
}

func parsePublicKey(text string) (crypto.PublicKey, error) {
	if block, _ := pem.Decode([]byte(text)); block != nil {
		if key, err := x509.ParsePKIXPublicKey(block.Bytes); err == nil {
			return key, nil
		}
		if key, err := x509.ParsePKCS1PublicKey(block.Bytes); err == nil {
			return key, nil
		}
	}
	return nil, errors.New("publicKey must be a public key in PEM")
}
