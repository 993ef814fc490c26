package evm_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/accounts/keystore"
	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/evm"
)

const hexKey = "abababababababababababababababababababababababababababababababab"

var key, _ = crypto.HexToECDSA(hexKey)

func signsAsKey(t *testing.T, s reauth.Signer, err error) {
	t.Helper()
	rig.OK(t, err)
	public := rig.Must(crypto.SigToPub(accounts.TextHash([]byte("m")), rig.Must(s.SignMessage(t.Context(), []byte("m")))(t)))(t)
	want := crypto.PubkeyToAddress(key.PublicKey)
	rig.Equal(t, crypto.PubkeyToAddress(*public), want)
	rig.Equal(t, s.Address(), want.Hex())
}

func utf16(ascii string) string {
	return "\xff\xfe" + strings.Join(strings.Split(ascii, ""), "\x00") + "\x00"
}

func TestHexKeyIsReadAsPeopleSaveIt(t *testing.T) {
	for _, written := range []string{hexKey, "0x" + hexKey, "0X" + strings.ToUpper(hexKey), "\ufeff0x" + hexKey + "\r\n", utf16(hexKey + "\r\n")} {
		s, err := evm.FromHex(written)
		signsAsKey(t, s, err)
	}
	for _, written := range []string{"", hexKey[2:], "z" + hexKey[1:], strings.Repeat("0", 64), strings.Repeat("f", 64)} {
		rig.Says(t, rig.Err(evm.FromHex(written)), "64 hex digits")
	}
	rig.Says(t, rig.Err(evm.FromKey(rig.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t))), "secp256k1")
	rig.Says(t, rig.Err(evm.FromKey(nil)), "secp256k1")
}

func keystoreJSON(t testing.TB) string {
	return string(rig.Must(keystore.EncryptKey(&keystore.Key{PrivateKey: key, Address: crypto.PubkeyToAddress(key.PublicKey)}, "pass", 2, 1))(t))
}

func fromFile(t *testing.T, content, password string) (reauth.Signer, error) {
	path := filepath.Join(t.TempDir(), "key.json")
	rig.OK(t, os.WriteFile(path, []byte(content), 0o600))
	return evm.FromKeystore(path, password)
}

func TestKeystoreIsReadAsWindowsSavesIt(t *testing.T) {
	file := keystoreJSON(t)
	for _, saved := range []string{
		file, "\ufeff" + strings.ReplaceAll(file, ",", ",\r\n"), utf16(file), strings.Replace(file, `"crypto"`, `"Crypto"`, 1),
		file + strings.Repeat(" ", 64<<10-len(file)),
	} {
		s, err := fromFile(t, saved, "pass")
		signsAsKey(t, s, err)
	}
}

func TestBadKeystoreIsAClearError(t *testing.T) {
	file := keystoreJSON(t)
	with := func(old, replacement string) string { return strings.Replace(file, old, replacement, 1) }
	rig.Says(t, rig.Err(fromFile(t, file, "wrong")), "password is wrong")
	for content, want := range map[string]string{
		file[:len(file)/2]: "cut off", "": "not a keystore", with("kdfparams", "x"): "not a keystore", with(`"salt"`, `"x"`): "not a keystore",
		with(`"iv":"`, `"iv":"00`):                     "not a keystore",
		with(`"dklen":32`, `"dklen":9e9`):              "not a keystore",
		with(`"n":2`, `"n":524288`):                    "512 MiB",
		with(`"n":2`, `"n":1073741824,"N":2`):          "512 MiB",
		with(`"p":1`, `"p":1000000`):                   "512 MiB",
		file + strings.Repeat(" ", 64<<10+1-len(file)): "64 KiB",

		strings.Replace(with("scrypt", "pbkdf2"), `"n":2`, `"c":4194305`, 1): "far more work",
	} {
		rig.Says(t, rig.Err(fromFile(t, content, "pass")), want)
	}
	// geth's strongest setting gets past the limit, and fails on what is missing.
	rig.Says(t, rig.Err(fromFile(t, strings.Replace(with(`"n":2`, `"n":262144`), `"salt"`, `"x"`, 1), "pass")), "not a keystore")
	rig.Is(t, rig.Err(evm.FromKeystore(filepath.Join(t.TempDir(), "none"), "")), os.ErrNotExist)
}

func TestAnyGoEthereumWalletSigns(t *testing.T) {
	store := keystore.NewKeyStore(t.TempDir(), 2, 1)
	account := rig.Must(store.ImportECDSA(key, "pass"))(t)
	wallet := store.Wallets()[0]
	rig.Says(t, rig.Err(evm.FromWallet(wallet, accounts.Account{})), "does not have")
	s, err := evm.FromWallet(wallet, account)
	rig.Is(t, rig.Err(s.SignMessage(t.Context(), nil)), keystore.ErrLocked)
	rig.OK(t, store.Unlock(account, "pass"))
	signsAsKey(t, s, err)
}

func FuzzKeystores(f *testing.F) {
	f.Add(keystoreJSON(f))
	f.Fuzz(func(t *testing.T, content string) {
		if s, err := fromFile(t, content, "pass"); err == nil {
			rig.Equal(t, len(s.Address()), 42)
		} else {
			rig.Equal(t, strings.HasPrefix(err.Error(), "evm: the "), true)
		}
	})
}
