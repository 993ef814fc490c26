package integration_test

import (
	"context"
	"fmt"
	"log"

	"github.com/gagliardetto/solana-go"
	"github.com/gagliardetto/solana-go/programs/system"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// The manual's Solana example is here so that the main module does not need solana-go.
func Example_solana() {
	ctx := context.Background()
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	check(err)
	defer sandbox.Close()
	user := sandbox.NewUser()
	client, err := stepup.New(user.Config())
	check(err)
	embedded, err := user.AddWallet(stepup.ChainSolana)
	check(err)
	w, err := wallet.Open(ctx, wallet.Config{
		Client: client, Party: sandbox.Party(), ID: embedded.ID, Share: embedded.Share(),
	})
	check(err)
	to, blockhash := solana.PublicKey{1}, solana.Hash{2}

	from := solana.MustPublicKeyFromBase58(w.Address())
	transfer := system.NewTransferInstruction(1_500_000, from, to).Build()
	tx, err := solana.NewTransaction([]solana.Instruction{transfer}, blockhash)
	check(err)
	message, err := tx.Message.MarshalBinary()
	check(err)
	signature, err := w.SignSolanaTx(ctx, message, wallet.SolanaMainnet)
	check(err)
	tx.Signatures = []solana.Signature{solana.SignatureFromBytes(signature)}

	fmt.Println(tx.VerifySignatures())
	// Output: <nil>
}
