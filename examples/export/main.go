// Command export exports one wallet's private key twice. Each export needs its own
// proof, because an export token is good once. It prints the key's address, and
// never the key.
//
// It runs against the sandbox, in this process. To use a real environment, set
// DYNAMIC_ENVIRONMENT_ID, DYNAMIC_SESSION and DYNAMIC_WALLET_ID, and if it needs
// them DYNAMIC_ORIGIN and DYNAMIC_BASE_URL.
//
// A real export also needs DYNAMIC_SHARE, the JSON of the wallet's own key share,
// and DYNAMIC_NODE_DIR, the folder in which Dynamic's MPC library is installed.
// DYNAMIC_RELAY is optional. Without a share, the example only opens the two
// rooms, with the export id in DYNAMIC_EXPORT_ID.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/examples/internal/demo"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/mpc/node"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/terminal"
	"github.com/stepup-go/stepup/wallet"
)

var headings = []string{
	"First export",
	"Second export: the first token is spent, so it needs a second proof",
}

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
	walletID, share := os.Getenv("DYNAMIC_WALLET_ID"), os.Getenv("DYNAMIC_SHARE")
	switch {
	case cfg.EnvironmentID+cfg.Session+walletID == "":
		return inSandbox(ctx)
	case cfg.EnvironmentID == "" || cfg.Session == "" || walletID == "":
		return errors.New("set all of DYNAMIC_ENVIRONMENT_ID, DYNAMIC_SESSION and " +
			"DYNAMIC_WALLET_ID, or none to use the sandbox")
	}

	client, err := stepup.New(cfg)
	if err != nil {
		return err
	}
	if share == "" {
		return openRooms(ctx, client, walletID)
	}
	party, err := node.Start(ctx, node.Config{
		Dir: os.Getenv("DYNAMIC_NODE_DIR"), Relay: os.Getenv("DYNAMIC_RELAY"),
	})
	if err != nil {
		return err
	}
	defer func() { _ = party.Close() }()
	return export(ctx, wallet.Config{
		Client: client, Party: party, ID: walletID, Share: mpc.NewShare([]byte(share)),
	})
}

func inSandbox(ctx context.Context) error {
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	if err != nil {
		return err
	}
	defer sandbox.Close()
	user := sandbox.NewUser()
	cfg := user.Config()
	cfg.Prompt = demo.Prompt(user)
	client, err := stepup.New(cfg)
	if err != nil {
		return err
	}
	fmt.Println("Started the sandbox, signed in as", user.Email)
	err = export(ctx, wallet.Config{
		Client: client, Party: sandbox.Party(), ID: user.WalletID, Share: user.Share(),
	})
	if err == nil {
		fmt.Println(demo.StandIn)
	}
	return err
}

func export(ctx context.Context, cfg wallet.Config) error {
	cfg.Party = roomNamer{cfg.Party}
	w, err := wallet.Open(ctx, cfg)
	if err != nil {
		return err
	}
	var key wallet.Key
	for _, heading := range headings {
		fmt.Printf("\n%s\n", heading)
		if key, err = w.Export(ctx); err != nil { // it fails unless the key is the wallet's
			return err
		}
	}
	fmt.Println("\nThe wallet's address:      ", w.Address())
	fmt.Println("The exported key's address:", key.Address(), "(they match)")
	return nil
}

// roomNamer is a Party that says which room it joins.
type roomNamer struct{ mpc.Party }

func (p roomNamer) Export(ctx context.Context, job mpc.Job) ([]byte, error) {
	fmt.Printf("  Room %q is open.\n", job.RoomID)
	return p.Party.Export(ctx, job)
}

// openRooms does the step-up alone, which needs no share.
func openRooms(ctx context.Context, client *stepup.Client, walletID string) error {
	exportID := cmp.Or(os.Getenv("DYNAMIC_EXPORT_ID"), "example")
	for _, heading := range headings {
		fmt.Printf("\n%s\n", heading)
		room, err := client.ExportWallet(ctx, stepup.ExportRequest{WalletID: walletID, ExportID: exportID})
		if err != nil {
			return err
		}
		fmt.Printf("  Room %q is open.\n", room.ID)
		if err := room.Close(); err != nil {
			return err
		}
	}
	fmt.Println("\nNo key was exported: that needs the wallet's own share, in DYNAMIC_SHARE.")
	return nil
}
