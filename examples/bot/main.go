// Command bot is a signing bot with nobody there. It receives a wallet's
// delegation by webhook, signs 100 transactions, has one refused by its own limit,
// and stops when the delegation is revoked. It sends no transaction to any chain.
//
// It runs against the sandbox, with wallet:sign enforced and its token good for
// ten minutes. With -single-use, each signature needs a proof.
//
// With -node FOLDER, the ceremonies are run by Dynamic's MPC library, which you
// have installed in that folder. That library refuses the sandbox's shares, so
// also set the variables that name a real environment, which environment.go lists.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/big"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/examples/internal/demo"
	"github.com/stepup-go/stepup/mpc/node"
	"github.com/stepup-go/stepup/wallet"
)

const payments = 100

var (
	sepolia  = big.NewInt(11155111) // Ethereum's test network
	maxCost  = big.NewInt(params.Ether / 100)
	errLimit = errors.New("this bot signs only plain transfers on Sepolia, of up to 0.01 ETH")
)

func main() { demo.Main(run) }

func run(ctx context.Context) error {
	singleUse := flag.Bool("single-use", false, "make each of the sandbox's wallet:sign tokens good once")
	nodeDir := flag.String("node", "", "use Dynamic's MPC library, which is installed in this `folder`")
	flag.Parse()

	env, err := newEnvironment(*nodeDir != "", *singleUse)
	if err != nil {
		return err
	}
	defer env.close()
	if *nodeDir != "" {
		party, err := node.Start(ctx, node.Config{Dir: *nodeDir, Relay: env.relay})
		if err != nil {
			return err
		}
		defer func() { _ = party.Close() }()
		env.party = party
	}

	hook, err := startWebhook(env.address, env.webhook)
	if err != nil {
		return err
	}
	defer hook.close()
	if err := env.delegate(ctx, hook.url); err != nil {
		return err
	}
	grant, err := hook.waitForGrant(ctx)
	if err != nil {
		return err
	}
	fmt.Println("The webhook delivered wallet", grant.Address)

	w, err := open(ctx, env, hook.receiver, grant)
	if err != nil {
		return err
	}
	for nonce := range uint64(payments) {
		if err := pay(ctx, w, nonce, params.GWei); err != nil {
			return err
		}
	}
	fmt.Printf("Signed %d transactions.\n", payments)

	if err = pay(ctx, w, payments, params.Ether); !errors.Is(err, errLimit) {
		return errors.Join(errors.New("the limit did not refuse a payment of 1 ETH"), err)
	}
	fmt.Println("Refused a payment of 1 ETH:", err)

	if err := env.revoke(ctx, hook.url); err != nil {
		return err
	}
	hook.waitForEnd(ctx, grant)
	if err = pay(ctx, w, payments, params.GWei); !errors.Is(err, delegation.ErrNotDelegated) {
		return errors.Join(errors.New("the revocation did not stop the bot"), err)
	}
	fmt.Println("Stopped, because the delegation was revoked.")
	env.report()
	return nil
}

// open returns the delegated wallet, with the bot's rules in front of every signature.
func open(
	ctx context.Context, env *environment, receiver *delegation.Receiver, grant delegation.Grant,
) (*wallet.Wallet, error) {
	client, err := stepup.New(env.client)
	if err != nil {
		return nil, err
	}
	return wallet.Open(ctx, wallet.Config{
		Client:     client,
		Party:      env.party,
		ID:         grant.WalletID,
		Share:      grant.Share,
		Delegation: stepup.Delegation{APIToken: env.apiToken, WalletAPIKey: grant.WalletAPIKey},
		Approve: func(ctx context.Context, r wallet.Request) error {
			if !withinLimit(r.Tx) {
				return errLimit
			}
			return receiver.Check(ctx, grant)
		},
	})
}

// withinLimit counts the fee too. tx is nil for anything but an EVM transaction.
func withinLimit(tx *types.Transaction) bool {
	plain := tx != nil && tx.Type() == types.DynamicFeeTxType && len(tx.Data()) == 0
	return plain && tx.ChainId().Cmp(sepolia) == 0 && tx.Cost().Cmp(maxCost) <= 0
}

// pay signs a payment from the wallet to itself. A real bot would get the nonce
// and the fees from an Ethereum node, and send the result there.
func pay(ctx context.Context, w *wallet.Wallet, nonce uint64, wei int64) error {
	_, err := w.SignTx(ctx, types.NewTx(&types.DynamicFeeTx{
		Nonce: nonce, To: new(common.HexToAddress(w.Address())), Value: big.NewInt(wei),
		Gas: params.TxGas, GasFeeCap: big.NewInt(20 * params.GWei), GasTipCap: big.NewInt(params.GWei),
	}), sepolia)
	return err
}
