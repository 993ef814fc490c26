package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/big"
	"slices"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"
	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/bot"
	"github.com/stepup-go/stepup/wallet"
)

const (
	lamportsPerSOL = 1_000_000_000
	solanaFee      = 5000 // for one signature, in lamports
)

var (
	sepolia     = big.NewInt(11155111) // Ethereum's test network
	errNotPlain = errors.New("this bot signs only plain transfers, on test networks")
)

// pay signs a payment of 0.003 ETH or SOL from a wallet to itself. A real bot would get
// the nonce, the fees or the block hash from the chain, and send the result there.
func pay(ctx context.Context, b *bot.Bot, walletID string) error {
	ctx, cancel := context.WithTimeout(ctx, signatureTimeout)
	defer cancel()
	w, err := b.Wallet(ctx, walletID)
	if err != nil {
		return err
	}
	if w.Chain() == stepup.ChainSolana {
		self, err := base58.Decode(w.Address())
		if err == nil {
			_, err = w.SignSolanaTx(ctx, solanaTransfer(self, 3*lamportsPerSOL/1000), wallet.SolanaDevnet)
		}
		return err
	}
	_, err = w.SignTx(ctx, types.NewTx(&types.DynamicFeeTx{
		To: new(common.HexToAddress(w.Address())), Value: big.NewInt(3 * params.Ether / 1000),
		Gas: params.TxGas, GasFeeCap: big.NewInt(2 * params.GWei), GasTipCap: big.NewInt(params.GWei),
	}), sepolia)
	return err
}

// solanaTransfer returns the message of a transfer from self to self. A Solana library
// would build it for you.
func solanaTransfer(self []byte, lamports uint64) []byte {
	systemProgram, blockHash := make([]byte, 32), make([]byte, 32)
	header, instruction := []byte{1, 0, 1, 2}, []byte{1, 1, 2, 0, 0, 12, 2, 0, 0, 0}
	message := slices.Concat(header, self, systemProgram, blockHash, instruction)
	return binary.LittleEndian.AppendUint64(message, lamports)
}

// costOf returns the most that a request can cost, with its fee, as a part of one ETH or
// SOL. It allows what it expects, and refuses the rest.
func costOf(r wallet.Request) (*big.Rat, error) {
	if tx := r.Tx; tx != nil && tx.Type() == types.DynamicFeeTxType {
		if len(tx.Data()) == 0 && tx.ChainId().Cmp(sepolia) == 0 {
			return new(big.Rat).SetFrac(tx.Cost(), big.NewInt(params.Ether)), nil
		}
	}
	if m := r.SolanaTx; r.Cluster == wallet.SolanaDevnet && len(m) > 36 {
		if lamports := binary.LittleEndian.Uint64(m[len(m)-8:]); bytes.Equal(m, solanaTransfer(m[4:36], lamports)) {
			total := new(big.Int).Add(new(big.Int).SetUint64(lamports), big.NewInt(solanaFee))
			return new(big.Rat).SetFrac(total, big.NewInt(lamportsPerSOL)), nil
		}
	}
	return nil, errNotPlain
}
