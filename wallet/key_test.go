package wallet_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/accounts/keystore"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/wallet"
)

func TestAnEVMKeyIsExportedInTheFormsThatWalletsImport(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		key := rig.Must(f.open().Export(t.Context()))(t)
		f.Prompted(1)
		clear(key.Bytes()) // a copy
		private := rig.Must(crypto.ToECDSA(key.Bytes()))(t)
		rig.Equal(t, crypto.PubkeyToAddress(private.PublicKey).Hex(), f.embedded.Address)
		rig.Equal(t, key.Address(), f.embedded.Address)
		rig.Equal(t, key.Text(), "0x"+hex.EncodeToString(key.Bytes()))

		opened := rig.Must(keystore.DecryptKey(rig.Must(key.Keystore("correct horse"))(t), "correct horse"))(t)
		rig.Equal(t, opened.PrivateKey.Equal(private), true)
		rig.Is(t, rig.Err(key.Keystore("")), stepup.ErrInvalidInput)
		rig.Is(t, rig.Err(key.SolanaKeypair()), stepup.ErrInvalidInput)
	})
}

func TestASolanaKeyIsExportedInTheFormsThatWalletsImport(t *testing.T) {
	on(t, stepup.ChainSolana, func(t *testing.T, f *fixture) {
		key := rig.Must(f.open().Export(t.Context()))(t)
		pair := []byte(ed25519.NewKeyFromSeed(key.Bytes()))
		rig.Equal(t, base58.Encode(pair[32:]), f.embedded.Address)
		rig.Equal(t, key.Text(), base58.Encode(pair))
		rig.Equal(t, string(rig.Must(key.SolanaKeypair())(t)), strings.ReplaceAll(fmt.Sprintf("%d", pair), " ", ","))
		rig.Is(t, rig.Err(key.Keystore("correct horse")), stepup.ErrInvalidInput)
	})
}

func TestTheZeroKeyIsEmpty(t *testing.T) {
	var key wallet.Key
	rig.Equal(t, key.Bytes() == nil && key.Text()+key.Address() == "", true)
	rig.Is(t, rig.Err(key.Keystore("correct horse")), stepup.ErrInvalidInput)
}

func TestNoSecretIsPrintedOrLogged(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		key := rig.Must(f.open().Export(t.Context()))(t)
		f.delegate()
		w := f.open()
		type holder struct { // fmt cannot call the methods of unexported fields
			key     wallet.Key
			pointer *wallet.Wallet
			value   wallet.Wallet
		}
		var out bytes.Buffer
		for _, value := range []any{key, &key, w, *w, f.cfg, holder{key, w, *w}} {
			for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x", "%d"} {
				fmt.Fprintf(&out, verb, value)
			}
			slog.New(slog.NewTextHandler(&out, nil)).Info("", "value", value)
			slog.New(slog.NewJSONHandler(&out, nil)).Info("", "value", value)
			_ = json.NewEncoder(&out).Encode(value)
		}
		d := f.cfg.Delegation
		for _, secret := range []string{string(key.Bytes()), string(f.cfg.Share.Bytes()), d.APIToken, d.WalletAPIKey} {
			for _, form := range []string{secret, hex.EncodeToString([]byte(secret)), fmt.Sprintf("%d", []byte(secret)), fmt.Sprintf("%q", secret)} {
				if i := strings.Index(out.String(), form); i >= 0 {
					t.Errorf("a secret follows %q", out.String()[max(0, i-200):i])
				}
			}
		}
		rig.Equal(t, fmt.Sprint(key), "")
		rig.Equal(t, fmt.Sprint(w), "Wallet{"+w.Address()+"}")
	})
}
