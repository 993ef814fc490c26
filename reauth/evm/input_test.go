package evm_test

import (
	"crypto/ecdsa"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/accounts/keystore"
	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth/evm"
)

func TestKeyMayBeInQuotes(t *testing.T) {
	for _, written := range []string{`"0x` + hexKey + `"`, "'" + hexKey + "'\n", utf16(`"` + hexKey + `"`)} {
		s, err := evm.FromHex(written)
		signsAsKey(t, s, err)
	}
}

func TestKeyThatCanNeverWorkIsInvalidInput(t *testing.T) {
	for _, err := range []error{
		rig.Err(evm.FromHex("0x12")), rig.Err(evm.FromHex(hexKey + strings.Repeat(" ", 4<<10))), rig.Err(evm.FromKey(nil)),
		rig.Err(evm.FromKey(&ecdsa.PrivateKey{PublicKey: key.PublicKey})), rig.Err(evm.FromWallet(nil, accounts.Account{})),
		rig.Err(fromFile(t, "{}", "pass")), rig.Err(fromFile(t, keystoreJSON(t), "wrong")),
	} {
		rig.Is(t, err, stepup.ErrInvalidInput)
	}
}

func TestKeystoreMustHoldTheKeyThatItNames(t *testing.T) {
	file := keystoreJSON(t)
	damaged := regexp.MustCompile(`"iv":"\w+"`).ReplaceAllString(file, `"iv":"`+strings.Repeat("0", 32)+`"`)
	for _, content := range []string{damaged, strings.Replace(damaged, `"address":"`, `"Address":"0x`, 1)} {
		_, err := fromFile(t, content, "pass")
		rig.Is(t, err, stepup.ErrInvalidInput)
		rig.Says(t, err, "damaged", crypto.PubkeyToAddress(key.PublicKey).Hex())
	}
	address := regexp.MustCompile(`"address":"\w+",`)
	for _, named := range []string{"", `"address":"",`, `"address":"` + crypto.PubkeyToAddress(key.PublicKey).Hex() + `",`} {
		s, err := fromFile(t, address.ReplaceAllString(file, named), "pass")
		signsAsKey(t, s, err)
	}
}

func TestKeystorePasswordIsReadAsPeopleTypeAndSaveIt(t *testing.T) {
	rig.Says(t, rig.Err(fromFile(t, keystoreJSON(t), "caf\xe9")), "not UTF-8")
	for saved, typed := range map[string][]string{
		"pass":        {"pass\n", "pass\r\n", "\ufeffpass\r\n", utf16("pass\r\n"), `"pass"`},
		"pass!":       {"pass！", "pass！\n"},
		"caf\u00e9":   {"cafe\u0301"},
		"cafe\u0301":  {"caf\u00e9"},
		"pa ss\u00a0": {"pa ss\u00a0\n"},
		"'pass！'\n":   {"'pass！'\n"},
	} {
		file := rig.Must(keystore.EncryptKey(&keystore.Key{PrivateKey: key, Address: crypto.PubkeyToAddress(key.PublicKey)}, saved, 2, 1))(t)
		for _, password := range typed {
			s, err := fromFile(t, string(file), password)
			signsAsKey(t, s, err)
		}
	}
}

func TestExactKeystorePasswordIsTriedFirst(t *testing.T) {
	// Each try derives a key, and so shows as this much memory.
	const scryptN, perTry = 1 << 12, 4 << 20
	const password = "'pass！'\n"
	saved := &keystore.Key{PrivateKey: key, Address: crypto.PubkeyToAddress(key.PublicKey)}
	file := string(rig.Must(keystore.EncryptKey(saved, password, scryptN, 1))(t))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	s, err := fromFile(t, file, password)
	runtime.ReadMemStats(&after)
	signsAsKey(t, s, err)
	rig.Equal(t, (after.TotalAlloc-before.TotalAlloc)/perTry, 1)
}

// device is a wallet that has every account.
type device struct {
	accounts.Wallet
	scheme string
	sign   func() ([]byte, error)
}

func (d device) URL() accounts.URL                                 { return accounts.URL{Scheme: d.scheme} }
func (device) Contains(accounts.Account) bool                      { return true }
func (d device) SignText(accounts.Account, []byte) ([]byte, error) { return d.sign() }

func TestLedgerAndTrezorAreRefusedWithAWayOut(t *testing.T) {
	for _, scheme := range []string{"ledger", "trezor"} {
		_, err := evm.FromWallet(device{scheme: scheme}, accounts.Account{})
		rig.Is(t, err, stepup.ErrInvalidInput)
		rig.Is(t, err, accounts.ErrNotSupported)
		rig.Says(t, err, "Ledger or Trezor", "split proof")
	}
}

func TestWalletThatMisbehavesGivesAnError(t *testing.T) {
	for want, sign := range map[string]func() ([]byte, error){
		"cannot sign text": func() ([]byte, error) { return nil, accounts.ErrNotSupported },
		"too few":          func() ([]byte, error) { return make([]byte, 10), nil },
		"panicked":         func() ([]byte, error) { panic("index out of range") },
	} {
		s := rig.Must(evm.FromWallet(device{scheme: "extapi", sign: sign}, accounts.Account{}))(t)
		rig.Says(t, rig.Err(s.SignMessage(t.Context(), nil)), want)
	}
}
