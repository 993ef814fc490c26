package integration

import (
	"math/big"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/accounts/abi/bind/v2"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/ethclient/simulated"
	"github.com/holiman/uint256"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/wallet"
)

// delegatedWallet opens the user's wallet as a bot does, with no session.
func delegatedWallet(t testing.TB, r *rig.Rig) *wallet.Wallet {
	r.Cfg.Session = ""
	embedded := r.User.Wallet()
	return rig.Must(wallet.Open(t.Context(), wallet.Config{
		Client: r.Client(), Party: r.Party(),
		ID: embedded.ID, Share: embedded.DelegatedShare(), Delegation: embedded.Delegation(),
	}))(t)
}

// The contract stores each call's argument under its caller's address.
const (
	contractABI  = `[{"type":"function","name":"set","inputs":[{"name":"value","type":"uint256"}]}]`
	contractCode = "65" + "600435" + "33" + "55" + "00" + // PUSH6 the code: CALLDATALOAD(4), CALLER, SSTORE, STOP
		"600052" + "6006601af3" // MSTORE it, and RETURN its 6 bytes
)

func TestTheSimulatedChainMinesWhatAWalletSigns(t *testing.T) {
	ctx, w := t.Context(), delegatedWallet(t, rig.New(t))
	from, to := common.HexToAddress(w.Address()), common.Address{0xb0, 0xb0}
	chain := simulated.NewBackend(types.GenesisAlloc{from: {Balance: big.NewInt(1e18)}})
	defer chain.Close()
	node := chain.Client()
	chainID := rig.Must(node.ChainID(ctx))(t)
	mine := func(tx *types.Transaction) {
		t.Helper()
		chain.Commit()
		rig.Equal(t, rig.Must(bind.WaitMined(ctx, node, tx.Hash()))(t).Status, types.ReceiptStatusSuccessful)
	}

	value, price := big.NewInt(1000), big.NewInt(2e9)
	for _, transfer := range []types.TxData{
		&types.LegacyTx{Nonce: 0, To: &to, Value: value, Gas: 300_000, GasPrice: price},
		&types.AccessListTx{Nonce: 1, To: &to, Value: value, Gas: 300_000, GasPrice: price, AccessList: types.AccessList{{Address: to}}},
		&types.DynamicFeeTx{Nonce: 2, To: &to, Value: value, Gas: 300_000, GasFeeCap: price, GasTipCap: price},
	} {
		tx := rig.Must(w.SignTx(ctx, types.NewTx(transfer), chainID))(t)
		rig.OK(t, node.SendTransaction(ctx, tx))
		mine(tx)
	}
	rig.Equal(t, rig.Must(node.BalanceAt(ctx, to, nil))(t).Int64(), 3000)

	opts := rig.Must(w.TransactOpts(ctx, chainID))(t)
	address, deployment, err := bind.DeployContract(opts, common.FromHex(contractCode), node, nil)
	rig.OK(t, err)
	mine(deployment)
	contract := bind.NewBoundContract(address, rig.Must(abi.JSON(strings.NewReader(contractABI)))(t), node, node, node)
	mine(rig.Must(contract.Transact(opts, "set", big.NewInt(42)))(t))
	stored := rig.Must(node.StorageAt(ctx, address, common.BytesToHash(from[:]), nil))(t)
	rig.Equal(t, new(big.Int).SetBytes(stored).Int64(), 42)

	// The wallet takes on the contract's code, which then writes to the wallet's own storage.
	nonce := rig.Must(node.PendingNonceAt(ctx, from))(t)
	auth := rig.Must(w.SignAuthorization(ctx, types.SetCodeAuthorization{
		ChainID: *uint256.MustFromBig(chainID), Address: address, Nonce: nonce + 1,
	}))(t)
	setCode := rig.Must(w.SignTx(ctx, types.NewTx(&types.SetCodeTx{
		Nonce: nonce, To: from, Data: append(make([]byte, 35), 43), AuthList: []types.SetCodeAuthorization{auth},
		Gas: 1_000_000, GasFeeCap: uint256.MustFromBig(price), GasTipCap: uint256.MustFromBig(price),
	}), chainID))(t)
	rig.OK(t, node.SendTransaction(ctx, setCode))
	mine(setCode)
	rig.Equal(t, string(rig.Must(node.CodeAt(ctx, from, nil))(t)), string(types.AddressToDelegation(address)))
	stored = rig.Must(node.StorageAt(ctx, from, common.BytesToHash(from[:]), nil))(t)
	rig.Equal(t, new(big.Int).SetBytes(stored).Int64(), 43)
}
