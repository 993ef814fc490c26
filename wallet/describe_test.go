package wallet_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/signer/core/apitypes"
	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/wallet"
)

func lastDescriptionHas(t *testing.T, seen *[]wallet.Request, parts ...string) {
	t.Helper()
	description := (*seen)[len(*seen)-1].Description
	for _, part := range parts {
		if !strings.Contains(description, part) {
			t.Errorf("the description lacks %q: %.300s", part, description)
		}
	}
}

func TestTextThatGrowsWhenShownIsStillSigned(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		w := f.open()
		for _, character := range []string{"\x00", "😀", "\u200b", "\U000e0001", "<"} {
			long := strings.Repeat(character, 2000)
			rig.OK(t, rig.Err(w.SignMessage(t.Context(), []byte(long))))
			data := apitypes.TypedData{
				Domain: permit().Domain, PrimaryType: long,
				Types:   apitypes.Types{long: {{Name: long, Type: "string"}}},
				Message: map[string]any{long: long},
			}
			data.Domain.Name = long
			rig.OK(t, rig.Err(w.SignTypedData(t.Context(), data)))
		}
	})
}

func TestALongValueDoesNotHideTheFieldsAfterIt(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		seen, data := f.recordApprovals(), permit()
		data.Message["memo"] = make([]byte, 5000)
		rig.Must(f.open().SignTypedData(t.Context(), data))(t)
		lastDescriptionHas(t, seen, "more characters", `"spender":"`+bob.Hex(), `"value":"1000000000000000001"`)
		rig.Equal(t, len((*seen)[0].TypedData.Message["memo"].(string)), 10_002)
	})
}

func TestASolanaTransactionFullOfTransfersIsSignedAndAddedUp(t *testing.T) {
	on(t, stepup.ChainSolana, func(t *testing.T, f *fixture) {
		seen := f.recordApprovals()
		w := f.open()
		one := solanaTransfer(w)
		head, instruction := one[:len(one)-18], one[len(one)-17:]
		message := slices.Concat(head, []byte{60}, bytes.Repeat(instruction, 60))
		rig.Must(w.SignSolanaTx(t.Context(), message, wallet.SolanaMainnet))(t)
		lastDescriptionHas(t, seen, "more steps that are not shown", "transfers add up to 0.09 SOL")
	})
}

// Solana's system program ignores bytes after the amount.
func TestAnExtraByteDoesNotHideASolanaTransfer(t *testing.T) {
	on(t, stepup.ChainSolana, func(t *testing.T, f *fixture) {
		seen := f.recordApprovals()
		w := f.open()
		message := solanaTransfer(w)
		message[len(message)-13]++ // the length of the instruction's data
		rig.Must(w.SignSolanaTx(t.Context(), append(message, 0), wallet.SolanaMainnet))(t)
		lastDescriptionHas(t, seen, "sends 0.0015 SOL", base58.Encode(solanaBob))
	})
}
