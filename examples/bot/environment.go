package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/bot"
	"github.com/stepup-go/stepup/delegation"
)

// environment is all that differs between the sandbox and Dynamic.
type environment struct {
	bot     bot.Config
	webhook delegation.Config
	address string // where the bot listens
	relay   string // where Dynamic's MPC library joins rooms

	rounds int           // 0 goes on until SIGTERM
	pause  time.Duration // between rounds

	// beforeRound plays the wallets' owners.
	beforeRound   func(ctx context.Context, n int, webhookURL string) error
	report, close func()
}

func newEnvironment(withNode, singleUse bool) (*environment, error) {
	if withNode && os.Getenv("DYNAMIC_ENVIRONMENT_ID") != "" {
		return realEnvironment()
	}
	return sandboxEnvironment(singleUse)
}

// realEnvironment is one that does not enforce wallet:sign, so the bot needs no
// session. It reads these variables:
//
//	DYNAMIC_ENVIRONMENT_ID
//	DYNAMIC_API_TOKEN       an API token, which starts with dyn_
//	DYNAMIC_WEBHOOK_SECRET  the webhook's secret
//	DYNAMIC_DELEGATION_KEY  the RSA private key that shares are encrypted to, in PEM
//	DYNAMIC_DELEGATION_DIR  the folder in which to keep the shares
//
// DYNAMIC_WEBHOOK_ADDRESS, DYNAMIC_BASE_URL and DYNAMIC_RELAY are optional.
func realEnvironment() (*environment, error) {
	for _, name := range []string{"API_TOKEN", "WEBHOOK_SECRET", "DELEGATION_KEY", "DELEGATION_DIR"} {
		if os.Getenv("DYNAMIC_"+name) == "" {
			return nil, fmt.Errorf("set DYNAMIC_%s, or unset DYNAMIC_ENVIRONMENT_ID to use the sandbox", name)
		}
	}
	key, err := delegation.ParseKey([]byte(os.Getenv("DYNAMIC_DELEGATION_KEY")))
	if err != nil {
		return nil, err
	}
	id := os.Getenv("DYNAMIC_ENVIRONMENT_ID")
	return &environment{
		bot: bot.Config{
			Client:   stepup.Config{EnvironmentID: id, BaseURL: os.Getenv("DYNAMIC_BASE_URL")},
			APIToken: os.Getenv("DYNAMIC_API_TOKEN"),
		},
		webhook: delegation.Config{
			EnvironmentID: id, Secret: os.Getenv("DYNAMIC_WEBHOOK_SECRET"), Key: key,
			Store: delegation.Dir(os.Getenv("DYNAMIC_DELEGATION_DIR")),
		},
		address:     cmp.Or(os.Getenv("DYNAMIC_WEBHOOK_ADDRESS"), "127.0.0.1:8080"),
		relay:       os.Getenv("DYNAMIC_RELAY"),
		pause:       2 * time.Second,
		beforeRound: func(context.Context, int, string) error { return nil },
		report:      func() {},
		close:       func() {},
	}, nil
}
