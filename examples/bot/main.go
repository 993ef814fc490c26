// Command bot signs for several owners with nobody there. In each round, every delegated
// wallet, on Ethereum or on Solana, signs a small payment to itself, within a daily
// allowance. It sends no transaction to any chain.
//
// It serves the webhook, and a health check at /healthz. On SIGTERM or Ctrl-C
// it starts no new round, finishes the signatures that are under way, and exits.
//
// It runs against the sandbox, where three owners have delegated two wallets each, and
// wallet:sign is enforced. One signature fails, one owner revokes a wallet, and the
// others use up their allowance.
//
// With -node FOLDER, the ceremonies are run by Dynamic's MPC library, which you have
// installed in that folder. That library refuses the sandbox's shares, so also set the
// variables that name a real environment, which environment.go lists.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/stepup-go/stepup/bot"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/examples/internal/demo"
	"github.com/stepup-go/stepup/mpc/node"
)

const (
	workers          = 8
	signatureTimeout = time.Minute
)

func main() { demo.Main(run) }

// run's context ends at a signal.
func run(ctx context.Context) error {
	singleUse := flag.Bool("single-use", false, "make each of the sandbox's wallet:sign tokens good once")
	nodeDir := flag.String("node", "", "use Dynamic's MPC library, which is installed in this `folder`")
	forever := flag.Bool("forever", false, "go on until SIGTERM in the sandbox too")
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
		env.bot.Party = party
	}

	limits := newAllowances()
	env.bot.Approve, env.bot.Done = limits.approve, limits.done
	if env.bot.Receiver, err = delegation.New(env.webhook); err != nil {
		return err
	}
	b, err := bot.New(env.bot)
	if err != nil {
		return err
	}
	url, stop, err := serve(env.address, b, env.bot.Receiver)
	if err != nil {
		return err
	}
	defer stop() // last, so that a revocation still reaches a signature that is under way
	fmt.Printf("The webhook listens at %s\nThe health check is at %[1]s/healthz\n", url)

	for n := 1; ctx.Err() == nil && (n <= env.rounds || env.rounds == 0 || *forever); n++ {
		fmt.Printf("\nRound %d\n", n)
		if err := env.beforeRound(ctx, n, url); err != nil && ctx.Err() == nil {
			return err
		}
		round(ctx, b, env.bot.Receiver)
		select {
		case <-time.After(env.pause):
		case <-ctx.Done():
		}
	}
	env.report()
	fmt.Println("Stopped, with no signature under way.")
	return nil
}

// serve starts the webhook and the health check. stop lets their requests finish.
func serve(address string, b *bot.Bot, receiver *delegation.Receiver) (url string, stop func(), err error) {
	mux := http.NewServeMux()
	mux.Handle("POST /", receiver)
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, req *http.Request) {
		ctx, cancel := context.WithTimeout(req.Context(), 2*time.Second)
		defer cancel()
		if err := b.Ready(ctx); err != nil {
			fmt.Println("Not ready:", err)
			http.Error(w, "not ready", http.StatusServiceUnavailable)
		}
	})
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return "", nil, err
	}
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second}
	go func() { _ = server.Serve(listener) }()
	return "http://" + listener.Addr().String(), func() { _ = server.Shutdown(context.Background()) }, nil
}

// round has each delegated wallet pay once. When ctx ends it starts no more payments,
// and waits for those that it has started.
func round(ctx context.Context, b *bot.Bot, receiver *delegation.Receiver) {
	wallets := make(chan delegation.Info)
	var running sync.WaitGroup
	for range workers {
		running.Go(func() {
			for info := range wallets {
				fmt.Printf("  %-44s %s\n", info.Address, outcome(pay(context.WithoutCancel(ctx), b, info.WalletID)))
			}
		})
	}
	for info, err := range receiver.List(ctx) {
		if ctx.Err() != nil {
			break
		} else if err != nil {
			fmt.Println("  A record was skipped:", err)
			continue
		}
		wallets <- info
	}
	close(wallets)
	running.Wait()
}

func outcome(err error) string {
	switch {
	case err == nil:
		return "signed"
	case errors.Is(err, errAllowance):
		return "refused: " + errAllowance.Error()
	}
	return "failed, which costs no allowance: " + err.Error()
}
