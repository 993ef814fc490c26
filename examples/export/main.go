// Command export opens two export rooms for one wallet. Each needs its own
// proof, because an export token is good once.
//
// It runs against the sandbox, in this process. To use a real environment, set
// DYNAMIC_ENVIRONMENT_ID, DYNAMIC_SESSION and DYNAMIC_WALLET_ID, and if it needs
// them DYNAMIC_ORIGIN, DYNAMIC_BASE_URL and DYNAMIC_EXPORT_ID.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/examples/internal/demo"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/terminal"
)

func main() { demo.Main(run) }

func run(ctx context.Context) error {
	cfg := stepup.Config{
		EnvironmentID:  os.Getenv("DYNAMIC_ENVIRONMENT_ID"),
		Session:        os.Getenv("DYNAMIC_SESSION"),
		Origin:         os.Getenv("DYNAMIC_ORIGIN"),
		BaseURL:        os.Getenv("DYNAMIC_BASE_URL"),
		Prompt:         terminal.Prompt(),
		DisableRefresh: true, // the session is borrowed, probably from a browser
	}
	// A real export id comes from Dynamic's MPC library.
	request := stepup.ExportRequest{WalletID: os.Getenv("DYNAMIC_WALLET_ID"), ExportID: cmp.Or(os.Getenv("DYNAMIC_EXPORT_ID"), "example")}

	switch {
	case cfg.EnvironmentID+cfg.Session+request.WalletID == "":
		sandbox, err := stepuptest.Start("127.0.0.1:0")
		if err != nil {
			return err
		}
		defer sandbox.Close()
		user := sandbox.NewUser()
		cfg, request.WalletID = user.Config(), user.WalletID
		cfg.Prompt = demo.Prompt(user)
		fmt.Println("Started the sandbox, signed in as", user.Email)
	case cfg.EnvironmentID == "" || cfg.Session == "" || request.WalletID == "":
		return errors.New("set all of DYNAMIC_ENVIRONMENT_ID, DYNAMIC_SESSION and DYNAMIC_WALLET_ID, or none to use the sandbox")
	}

	client, err := stepup.New(cfg)
	if err != nil {
		return err
	}
	for _, heading := range []string{"First export", "Second export: the first token is spent, so it needs a second proof"} {
		fmt.Printf("\n%s\n", heading)
		room, err := client.ExportWallet(ctx, request)
		if err != nil {
			return err
		}
		fmt.Printf("  Room %q is open.\n", room.ID)
		if err := room.Close(); err != nil {
			return err
		}
	}
	fmt.Println("\nNo key was exported: Dynamic's MPC library would join each room to get it.")
	return nil
}
