package evm

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"unicode/utf8"

	"github.com/ethereum/go-ethereum/accounts/keystore"
	"github.com/ethereum/go-ethereum/common"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/spelling"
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

var errNotKeystore = errs.Invalid("evm: the file is not a keystore, or is damaged or cut off")

// FromKeystore returns the signer in an encrypted keystore file, as geth and
// most wallets write them. The file and the password may each have 64 KiB.
// The file may ask for 512 MiB of memory, and for four times the work of geth's
// strongest setting.
//
// The password is tried exactly as it is first. If that fails it is tried without
// the line end, quotes or encoding of the file that it may have come from, and in
// the Unicode forms to which some wallets convert it. A keystore that decrypts to
// another address than the one that it names is damaged, and is refused.
func FromKeystore(path, password string) (reauth.Signer, error) {
	if len(password) > maxKeystore {
		return nil, errs.Invalid("evm: the password is over the limit of 64 KiB")
	}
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
		return nil, errs.Invalid("evm: the keystore is over the limit of 64 KiB")
	}
	data = []byte(text.Decode(data))
	if err := checkCost(data); err != nil {
		return nil, err
	}
	for _, candidate := range spelling.Passwords(password) {
		if signer, err := decrypt(data, candidate); !errors.Is(err, keystore.ErrDecrypt) {
			return signer, err
		}
	}
	if !utf8.ValidString(text.Decode([]byte(password))) {
		return nil, errs.Invalid("evm: the keystore's password is wrong, and is not UTF-8: save it in that encoding")
	}
	return nil, errs.Invalid("evm: the keystore's password is wrong")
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
		return errs.Invalid("evm: the keystore asks for more than 512 MiB of memory, or for far more work than wallets use")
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
	switch {
	case errors.Is(err, keystore.ErrDecrypt):
		return nil, err
	case err != nil:
		return nil, errNotKeystore
	}
	// The file's checksum does not cover its IV, so damage there yields another key.
	if named, ok := namedAddress(data); ok && named != key.Address {
		return nil, errs.Invalid("evm: the keystore is damaged: it names %s, but holds another key; restore it from a backup", named)
	}
	return FromKey(key.PrivateKey)
}

var addressPattern = regexp.MustCompile(`(?i)[0-9a-f]{40}$`)

// namedAddress returns the address in a keystore. Some wallets leave it out.
func namedAddress(data []byte) (common.Address, bool) {
	var file struct {
		Address string `json:"address"`
	}
	_ = json.Unmarshal(data, &file)
	digits := addressPattern.FindString(file.Address)
	return common.HexToAddress(digits), digits != ""
}
