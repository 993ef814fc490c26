package wallet

import (
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"log/slog"

	"github.com/ethereum/go-ethereum/accounts/keystore"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/google/uuid"
	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
)

// Key is a wallet's exported private key. Whoever has it controls the wallet, so
// fmt, slog and encoding/json show none of it. Its methods give it out in the
// forms that other wallets import.
type Key struct {
	chain   stepup.Chain
	address string
	secret  *string // fmt shows only the pointer, even inside another package's struct
}

// Address returns the address that the key controls, as [Wallet.Address] writes it.
func (k Key) Address() string { return k.address }

// Bytes returns a copy of the key's 32 bytes, or nil for the zero Key. For Solana
// they are the ed25519 seed.
func (k Key) Bytes() []byte {
	if k.secret == nil {
		return nil
	}
	return []byte(*k.secret)
}

// Text returns the key as a person pastes it into a wallet. For EVM that is 0x and
// 64 hex digits. For Solana it is the seed and the public key, in base58.
func (k Key) Text() string {
	switch k.chain {
	case stepup.ChainEVM:
		return hexutil.Encode(k.Bytes())
	case stepup.ChainSolana:
		return base58.Encode(ed25519.NewKeyFromSeed(k.Bytes()))
	}
	return ""
}

// Keystore returns an EVM key as a version 3 keystore file, encrypted with
// password. It uses go-ethereum's standard scrypt settings, which take 256 MB of
// memory and about a second.
//
// The password is used byte for byte, as go-ethereum uses it. ethers first converts a
// password to Unicode's form NFKC, so it cannot open the file if that changes the
// password: one with a full-width "！", say, or with an accent typed as a character
// of its own. A password in ASCII works in both.
func (k Key) Keystore(password string) ([]byte, error) {
	switch {
	case k.chain != stepup.ChainEVM:
		return nil, errs.Invalid("wallet: only an EVM key can be saved as a keystore")
	case password == "":
		return nil, errs.Invalid("wallet: a keystore needs a password")
	}
	private, err := crypto.ToECDSA(k.Bytes())
	if err != nil {
		return nil, fmt.Errorf("wallet: making the keystore: %w", err)
	}
	key := &keystore.Key{
		Id: uuid.New(), Address: crypto.PubkeyToAddress(private.PublicKey), PrivateKey: private,
	}
	return keystore.EncryptKey(key, password, keystore.StandardScryptN, keystore.StandardScryptP)
}

// SolanaKeypair returns a Solana key as the keypair file of Solana's command-line
// tools, which is a JSON list of 64 numbers. The file is not encrypted.
func (k Key) SolanaKeypair() ([]byte, error) {
	if k.chain != stepup.ChainSolana {
		return nil, errs.Invalid("wallet: only a Solana key can be saved as a keypair file")
	}
	return json.Marshal([ed25519.PrivateKeySize]byte(ed25519.NewKeyFromSeed(k.Bytes())))
}

// Format prints nothing.
func (Key) Format(fmt.State, rune) {}

// LogValue logs nothing.
func (Key) LogValue() slog.Value { return slog.StringValue("") }
