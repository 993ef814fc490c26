package node_test

import (
	"context"
	"log"
	"time"

	"github.com/stepup-go/stepup/mpc/node"
)

func ExampleStart() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	party, err := node.Start(ctx, node.Config{Dir: "/opt/bot/mpc"})
	if err != nil {
		log.Print(err) // if something is missing, this says how to install it
		return
	}
	defer party.Close()
	log.Print("loaded version ", party.Version())
	// Give party to wallet.Open, for every wallet of the program.
}
