// Command bot signs in with a wallet key and opens 100 delegated signing rooms,
// with nobody there. It runs against the sandbox, with wallet:sign enforced and
// its token good for ten minutes; with -single-use, each room needs a proof.
//
// A room is not a signature. A real bot hands each one, with its delegated key
// share, to Dynamic's MPC library, which has no Go build: see handOff.
package main

import (
	"context"
	"flag"
	"fmt"

	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/examples/internal/demo"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/evm"
	"github.com/stepup-go/stepup/stepuptest"
)

const rooms = 100

func main() { demo.Main(run) }

func run(ctx context.Context) error {
	singleUse := flag.Bool("single-use", false, "make each wallet:sign token good once")
	flag.Parse()

	key, err := crypto.GenerateKey() // a real bot calls evm.FromKeystore
	if err != nil {
		return err
	}
	wallet, err := evm.FromKey(key)
	if err != nil {
		return err
	}
	identity := reauth.WalletIdentity(wallet)

	sandbox, err := stepuptest.Start("127.0.0.1:0")
	if err != nil {
		return err
	}
	defer sandbox.Close()
	sandbox.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, SingleUse: *singleUse})
	user := sandbox.NewUser()
	user.Add(identity.Credential)

	cfg := sandbox.Config() // it has no session
	cfg.Identity = identity // so the bot signs in on first use, and again when it must
	cfg.Prompt = stepup.Auto(reauth.Wallet(wallet))
	client, err := stepup.New(cfg)
	if err != nil {
		return err
	}
	for i := range rooms {
		request := stepup.SignRequest{WalletID: user.WalletID, Message: fmt.Sprint("order ", i), Delegation: user.Delegation()}
		room, err := client.OpenSigningRoom(ctx, request)
		if err != nil {
			return err
		}
		if err := handOff(room); err != nil {
			return err
		}
	}

	fmt.Println("Signed in as", identity.Credential)
	fmt.Println("Rooms:   ", len(sandbox.Requests("POST waas/*/delegatedAccess/signMessage")))
	fmt.Println("Proofs:  ", len(sandbox.Requests("POST wallets/verify")))
	fmt.Println("Requests:", len(sandbox.Requests("")))
	return nil
}

// handOff is where the room goes to Dynamic's MPC library. A real bot passes
// room.ID, the message and its key share to a Node process that runs
// @dynamic-labs-wallet/node, and gets the signature back. Meanwhile room.Wait
// reports a failure on the server's side. The sandbox has no MPC, so this
// only closes the room.
func handOff(room *stepup.Room) error { return room.Close() }
