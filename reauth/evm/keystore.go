package evm

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/ethereum/go-ethereum/accounts/keystore"

	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/reauth"
)

// A keystore names its own cost. These limits are twice to four times what
// geth's strongest setting asks: 256 MiB, and about a second.
const (
	maxKeystore     = 64 << 10
	maxScryptMemory = 512 << 20
	maxScryptWork   = 1 << 30
	maxPBKDF2Rounds = 4 << 20
)

var errNotKeystore = errors.New("evm: the file is not a keystore, or is damaged or cut off")

// FromKeystore returns the signer in an encrypted keystore file, as geth and
// most wallets write them.
func FromKeystore(path, password string) (reauth.Signer, error) {
	file, err := os.Open(path) //nolint:gosec // the caller's own file
	if err != nil {
		return nil, fmt.Errorf("evm: %w", err)
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, maxKeystore+1))
	if err != nil {
		return nil, fmt.Errorf("evm: %w", err)
	}
	if len(data) > maxKeystore {
		return nil, errors.New("evm: the keystore is over the limit of 64 KiB")
	}
	data = []byte(text.Decode(data))
	if err := checkCost(data); err != nil {
		return nil, err
	}
	return decrypt(data, password)
}

// checkCost reads the parameters as go-ethereum does: field names in any case,
// but parameter names exactly. A struct would let "N" hide a larger "n".
func checkCost(data []byte) error {
	var file struct {
		Crypto struct {
			KDF    string                     `json:"kdf"`
			Params map[string]json.RawMessage `json:"kdfparams"`
		} `json:"crypto"`
	}
	if json.Unmarshal(data, &file) != nil {
		return errNotKeystore
	}
	param := func(name string) (value float64) {
		_ = json.Unmarshal(file.Crypto.Params[name], &value)
		return value
	}
	n, r, p, rounds, length := param("n"), param("r"), param("p"), param("c"), param("dklen")
	var tooCostly bool
	switch {
	case length < 32 || length > 64:
		return errNotKeystore
	case file.Crypto.KDF == "scrypt" && min(n, r, p) >= 1:
		tooCostly = 128*r*(n+p) > maxScryptMemory || 128*r*n*p > maxScryptWork
	case file.Crypto.KDF == "pbkdf2" && rounds >= 1:
		tooCostly = rounds > maxPBKDF2Rounds
	default:
		return errNotKeystore
	}
	if tooCostly {
		return errors.New("evm: the keystore asks for more than 512 MiB of memory, or for far more work than wallets use")
	}
	return nil
}

func decrypt(data []byte, password string) (_ reauth.Signer, err error) {
	defer func() {
		if recover() != nil { // go-ethereum panics on a missing or ill-typed field
			err = errNotKeystore
		}
	}()
	key, err := keystore.DecryptKey(data, password)
	if errors.Is(err, keystore.ErrDecrypt) {
		return nil, errors.New("evm: the keystore's password is wrong")
	} else if err != nil {
		return nil, errNotKeystore
	}
	return FromKey(key.PrivateKey)
}
