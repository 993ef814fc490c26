package main

import (
	"context"
	"errors"
	"flag"
	"fmt"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/examples/internal/demo"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/mpc/node"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/terminal"
)

// environment is all that differs between Dynamic and the sandbox.
type environment struct {
	config   stepup.Config
	party    mpc.Party
	email    string
	code     stepup.CodeFunc
	password func(ctx context.Context, triesLeft int) (string, error)
	note     string // shown after an export
	close    func()
}

// remoteFlags names a real environment.
type remoteFlags struct{ id, email, nodeDir, origin, baseURL, backupURL, relay string }

func (f *remoteFlags) register() {
	flag.StringVar(&f.id, "env", "", "the `id` of your Dynamic environment")
	flag.StringVar(&f.email, "email", "", "the email `address` of the wallet's owner")
	flag.StringVar(&f.nodeDir, "node", "", "the `folder` in which Dynamic's MPC library is installed")
	flag.StringVar(&f.origin, "origin", "", "your app's `origin`, if the environment has an allow list")
	flag.StringVar(&f.baseURL, "base-url", "", "the API's `URL`, if it is not Dynamic's own")
	flag.StringVar(&f.backupURL, "backup-url", "", "the backup host's `URL`, if it is not Dynamic's own")
	flag.StringVar(&f.relay, "relay", "", "the MPC relay's `host`, if it is not Dynamic's own")
}

func (f *remoteFlags) connect(ctx context.Context) (*environment, error) {
	if f.id == "" || f.email == "" || f.nodeDir == "" {
		return nil, errors.New("set all of -env, -email and -node, or none to use the sandbox")
	}
	party, err := node.Start(ctx, node.Config{Dir: f.nodeDir, Relay: f.relay})
	if err != nil {
		return nil, err
	}
	return &environment{
		config: stepup.Config{
			EnvironmentID: f.id, Origin: f.origin, BaseURL: f.baseURL, BackupURL: f.backupURL,
			Prompt: terminal.Prompt(),
		},
		party: party, email: f.email, code: terminal.Ask, password: terminal.Password,
		close: func() { _ = party.Close() },
	}, nil
}

// startSandbox makes a user with an Ethereum wallet, whose backup has a password, and
// a Solana wallet, whose backup has none.
func startSandbox(context.Context) (*environment, error) {
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	const password = "correct horse"
	user := sandbox.NewUser()
	user.Wallet().SetPassword(password)
	if _, err := user.AddWallet(stepup.ChainSolana); err != nil {
		sandbox.Close()
		return nil, err
	}
	env := &environment{
		config: sandbox.Config(), party: sandbox.Party(), email: user.Email, code: demo.Code(user),
		note: demo.StandIn, close: sandbox.Close,
	}
	env.config.Prompt = demo.Prompt(user)
	env.password = func(ctx context.Context, triesLeft int) (string, error) {
		if triesLeft == 3 {
			fmt.Printf("  [sandbox] The password is %q\n", password)
		}
		return demo.Typed(password, func() (string, error) { return terminal.Password(ctx, triesLeft) })
	}
	fmt.Println("Started the sandbox.")
	return env, nil
}
