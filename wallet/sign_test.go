package wallet_test

import (
	"crypto/ed25519"
	"encoding/hex"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/accounts/abi/bind/v2"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto/kzg4844"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
	"github.com/holiman/uint256"
	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/wallet"
)

// sent checks the request for the latest room.
func (f *fixture) sent(message string, isFormatted bool, context string) {
	f.T.Helper()
	room := f.lastRoom()
	rig.Equal(f.T, room.Message, message)
	rig.Equal(f.T, room.IsFormatted, isFormatted)
	rig.Equal(f.T, string(room.Context), context)
}

func TestEVMMessagesAreSignedWithTheirPrefix(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		w := f.open()
		rig.Equal(t, w.Address(), f.embedded.Address)
		for _, message := range []string{"", "0xdead", "\x00\xff", strings.Repeat("a", 100_000), "hi"} {
			signature := rig.Must(w.SignMessage(t.Context(), []byte(message)))(t)
			rig.Equal(t, signer(t, accounts.TextHash([]byte(message)), signature), w.Address())
		}
		f.sent("0x"+hex.EncodeToString([]byte("\x19Ethereum Signed Message:\n2hi")), false, `{"evmMessage":{"raw":"0x6869"}}`)
	})
}

func TestTypedDataIsSignedAsADigestWithItsValuesBeside(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		w := f.open()
		digest, _, err := apitypes.TypedDataAndHash(permit())
		rig.OK(t, err)
		rig.Equal(t, signer(t, digest, rig.Must(w.SignTypedData(t.Context(), permit()))(t)), w.Address())
		f.sent(hex.EncodeToString(digest), true, `{"evmTypedData":{`+
			`"domain":{"name":"Coin","chainId":1,"verifyingContract":"`+bob.Hex()+`"},`+
			`"types":{"EIP712Domain":[{"name":"name","type":"string"},{"name":"chainId","type":"uint256"},{"name":"verifyingContract","type":"address"}],`+
			`"Permit":[{"name":"spender","type":"address"},{"name":"value","type":"uint256"},{"name":"memo","type":"bytes"}]},`+
			`"primaryType":"Permit","message":{"memo":"0x0102","spender":"`+bob.Hex()+`","value":"1000000000000000001"}}}`)
	})
}

func TestEveryTypeOfTransactionIsSigned(t *testing.T) {
	const (
		head   = `{"evmTransaction":{"to":"0xbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb","chainId":8453,"nonce":1,"value":"0x10","data":"0xab","gas":"0x2",`
		priced = head + `"gasPrice":"0x3"}}`
		capped = head + `"maxFeePerGas":"0x4","maxPriorityFeePerGas":"0x3"}}`
	)
	n, u, data := big.NewInt, uint256.NewInt, []byte{0xab}
	list := types.AccessList{{Address: bob, StorageKeys: []common.Hash{{1}}}}
	sidecar := types.NewBlobTxSidecar(0, make([]kzg4844.Blob, 1), make([]kzg4844.Commitment, 1), make([]kzg4844.Proof, 1))
	for name, c := range map[string]struct {
		tx      types.TxData
		context string
	}{
		"legacy":                   {&types.LegacyTx{Nonce: 1, To: &bob, Value: n(16), Data: data, Gas: 2, GasPrice: n(3)}, priced},
		"legacy, signed elsewhere": {&types.LegacyTx{Nonce: 1, To: &bob, Value: n(16), Data: data, Gas: 2, GasPrice: n(3), V: n(37), R: n(1), S: n(1)}, priced},
		"access list":              {&types.AccessListTx{ChainID: base, Nonce: 1, To: &bob, Value: n(16), Data: data, Gas: 2, GasPrice: n(3), AccessList: list}, priced},
		"dynamic fee":              {&types.DynamicFeeTx{Nonce: 1, To: &bob, Value: n(16), Data: data, Gas: 2, GasTipCap: n(3), GasFeeCap: n(4)}, capped},
		"blob": {&types.BlobTx{
			Nonce: 1, To: bob, Value: u(16), Data: data, Gas: 2, GasTipCap: u(3), GasFeeCap: u(4),
			BlobFeeCap: u(5), BlobHashes: sidecar.BlobHashes(), Sidecar: sidecar,
		}, capped},
		"set code": {&types.SetCodeTx{
			Nonce: 1, To: bob, Value: u(16), Data: data, Gas: 2, GasTipCap: u(3), GasFeeCap: u(4),
			AuthList: []types.SetCodeAuthorization{{Address: bob, Nonce: 6}},
		}, capped},
		"deployment": {&types.LegacyTx{}, `{"evmTransaction":{"chainId":8453,"nonce":0,"value":"0x0","data":"0x","gas":"0x0","gasPrice":"0x0"}}`},
	} {
		t.Run(name, func(t *testing.T) {
			on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
				f.delegate()
				w, tx, hash := f.open(), types.NewTx(c.tx), types.LatestSignerForChainID(base).Hash
				signed := rig.Must(w.SignTx(t.Context(), tx, base))(t)
				rig.Equal(t, sender(t, signed), w.Address())
				rig.Equal(t, hash(signed), hash(tx))
				rig.Equal(t, signed.BlobTxSidecar(), tx.BlobTxSidecar())
				rig.Equal(t, f.lastRoom().Delegated && !f.lastRoom().IsFormatted, true)
				rig.Equal(t, string(f.lastRoom().Context), c.context)
			})
		})
	}
}

func TestTheUnsignedFormIsThatOfEIP155(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		tx := types.NewTransaction(9, common.HexToAddress(strings.Repeat("35", 20)), big.NewInt(1e18), 21000, big.NewInt(20e9), nil)
		rig.Must(f.open().SignTx(t.Context(), tx, big.NewInt(1)))(t)
		rig.Equal(t, f.lastRoom().Message, "0xec098504a817c800825208"+"94"+strings.Repeat("35", 20)+"880de0b6b3a764000080018080")
	})
}

func TestTransactOptsSignOnlyForTheWallet(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		w, chainID := f.open(), new(big.Int).Set(base)
		opts := rig.Must(w.TransactOpts(t.Context(), chainID))(t)
		chainID.SetInt64(1)
		rig.Equal(t, sender(t, rig.Must(opts.Signer(opts.From, transfer(1)))(t)), w.Address())
		rig.Is(t, rig.Err(opts.Signer(bob, transfer(1))), bind.ErrNotAuthorized)
	})
}

func TestSolanaMessagesAndTransactionsAreSigned(t *testing.T) {
	on(t, stepup.ChainSolana, func(t *testing.T, f *fixture) {
		f.delegate()
		w := f.open()
		rig.Equal(t, w.Address(), f.embedded.Address)
		for message, context := range map[string]string{"hi": "hi", "0x12": "0x12", "\xfe\x01": "fe01"} {
			signature := rig.Must(w.SignMessage(t.Context(), []byte(message)))(t)
			rig.Equal(t, ed25519.Verify(solanaKey(w), []byte(message), signature), true)
			f.sent(hex.EncodeToString([]byte(message)), false, `{"svmMessage":"`+context+`"}`)
		}

		message := solanaTransfer(w)
		signature := rig.Must(w.SignSolanaTx(t.Context(), message, wallet.SolanaDevnet))(t)
		rig.Equal(t, ed25519.Verify(solanaKey(w), message, signature), true)
		whole := base58.Encode(slices.Concat([]byte{1}, make([]byte, 64), message))
		f.sent(hex.EncodeToString(message), false,
			`{"svmTransaction":{"chainId":"103","method":"signAndSendTransaction","serializedTransactions":["`+whole+`"]}}`)
	})
}

func TestBadInputIsRefusedBeforeApproveAndBeforeAnyRequest(t *testing.T) {
	on(t, stepup.ChainSolana, func(t *testing.T, f *fixture) {
		approved := f.recordApprovals()
		sol := f.open()
		f.embedded = f.User.Wallet()
		f.cfg.ID = f.embedded.ID
		f.delegate()
		evm := f.open()

		ctx, before := t.Context(), len(f.Requests(""))
		signTx := func(tx types.TxData) error { return rig.Err(evm.SignTx(ctx, types.NewTx(tx), base)) }
		signSolana := func(message []byte) error { return rig.Err(sol.SignSolanaTx(ctx, message, wallet.SolanaMainnet)) }
		others := solanaTransfer(sol)
		others[4]++
		for _, c := range []struct {
			err  error
			says string
		}{
			{rig.Err(evm.SignMessage(ctx, make([]byte, 100_001))), "too large"},
			{rig.Err(evm.SignTypedData(ctx, apitypes.TypedData{})), "PrimaryType"},
			{rig.Err(evm.SignTx(ctx, nil, base)), "types.NewTx"},
			{rig.Err(evm.SignTx(ctx, &types.Transaction{}, base)), "types.NewTx"},
			{rig.Err(evm.SignTx(ctx, transfer(1), nil)), "chain id"},
			{rig.Err(evm.SignTx(ctx, transfer(1), new(big.Int))), "chain id"},
			{rig.Err(evm.TransactOpts(ctx, big.NewInt(-1))), "chain id"},
			{signTx(&types.DynamicFeeTx{ChainID: big.NewInt(1)}), "chain id"},
			{signTx(&types.LegacyTx{Value: big.NewInt(-1)}), "negative"},
			{signTx(&types.LegacyTx{Data: make([]byte, 100_001)}), "too large"},
			{signTx(&types.AccessListTx{AccessList: make(types.AccessList, 5000)}), "too large"},
			{rig.Err(evm.SignSolanaTx(ctx, solanaTransfer(sol), wallet.SolanaMainnet)), "another chain"},
			{rig.Err(evm.Export(ctx)), "delegated"},
			{rig.Err(sol.SignTx(ctx, transfer(1), base)), "another chain"},
			{rig.Err(sol.SignTypedData(ctx, permit())), "another chain"},
			{rig.Err(sol.TransactOpts(ctx, base)), "another chain"},
			{rig.Err(sol.SignMessage(ctx, nil)), "empty"},
			{rig.Err(sol.SignMessage(ctx, solanaTransfer(sol))), "SignSolanaTx"},
			{rig.Err(sol.SignSolanaTx(ctx, solanaTransfer(sol), "")), "cluster"},
			{signSolana([]byte("hello")), "without the signatures"},
			{signSolana(make([]byte, 1233)), "too large"},
			{signSolana(others), "signers"},
		} {
			rig.Is(t, c.err, stepup.ErrInvalidInput)
			rig.Says(t, c.err, c.says)
		}
		rig.Equal(t, len(*approved), 0)
		f.Count("", before)
	})
}

func TestOpenRefusesAnIncompleteConfig(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		f.cfg.Client = f.Client()
		for says, spoil := range map[string]func(*wallet.Config){
			"Config.Client":   func(c *wallet.Config) { c.Client = nil },
			"Config.Party":    func(c *wallet.Config) { c.Party = nil },
			"Config.Share":    func(c *wallet.Config) { c.Share, c.Delegation = mpc.Share{}, f.User.Delegation() },
			"wallet id":       func(c *wallet.Config) { c.ID = "" },
			"embedded wallet": func(c *wallet.Config) { c.ID = f.NewUser().WalletID },
		} {
			cfg := f.cfg
			spoil(&cfg)
			err := rig.Err(wallet.Open(t.Context(), cfg))
			rig.Is(t, err, stepup.ErrInvalidInput)
			rig.Says(t, err, says)
		}
	})
}
