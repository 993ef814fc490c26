// Command export gets a wallet's private key from its owner's sign-in alone. It signs
// in by email, restores the wallet's share from Dynamic's backup, steps up, exports the
// key, and signs out.
//
// With no flags it uses a sandbox in this process. For a real environment, install
// Dynamic's MPC library as the package mpc/node describes, and name all three of these:
//
//	go run ./examples/export -env ENVIRONMENT_ID -email you@example.com -node FOLDER
//
// It prints only the key's address, unless you add -show or -out. It reads no
// environment variable. -help lists the flags.
package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/examples/internal/demo"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/wallet"
)

func main() { demo.Main(run) }

func run(ctx context.Context) error {
	var remote remoteFlags
	var out output
	remote.register()
	out.register()
	address := flag.String("wallet", "", "the `address` of the wallet, so that you are not asked")
	if flag.Parse(); flag.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q; see -help", flag.Arg(0))
	}
	if err := out.open(); err != nil {
		return err
	}
	defer out.close()

	connect := remote.connect
	if remote == (remoteFlags{}) {
		connect = startSandbox
	}
	env, err := connect(ctx)
	if err != nil {
		return err
	}
	defer env.close()
	return export(ctx, env, *address, &out)
}

// export is the same for the sandbox and for Dynamic.
func export(ctx context.Context, env *environment, address string, out *output) (err error) {
	// The sign-in is bound to this key, and only its holder can fetch the backup.
	if env.config.SessionKey, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
		return err
	}
	// An environment with device registration needs a second key.
	if env.config.DeviceKey, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
		return err
	}
	client, err := stepup.New(env.config)
	if err != nil {
		return err
	}
	if err := signIn(ctx, client, env); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, signOut(ctx, client)) }()

	chosen, err := chooseWallet(ctx, client, address)
	if err != nil {
		return err
	}
	if err := out.prepare(ctx, chosen.Chain); err != nil {
		return err
	}
	fmt.Printf("\nRestoring the share of %s\n", chosen)
	w, err := wallet.Open(ctx, wallet.Config{Client: client, Party: env.party, ID: chosen.ID, Password: env.password})
	if err != nil {
		return err
	}
	fmt.Println("\nExporting its key")
	key, err := w.Export(ctx) // it fails unless the key is the wallet's
	if err != nil {
		return err
	}
	fmt.Println("\nThe wallet's address:      ", w.Address())
	fmt.Println("The exported key's address:", key.Address(), "(they match)")
	if env.note != "" {
		fmt.Println(env.note)
	}
	return out.write(key)
}

func signIn(ctx context.Context, client *stepup.Client, env *environment) error {
	fmt.Printf("Signing in as %q\n", env.email)
	err := client.SignIn(ctx, reauth.EmailIdentity(env.email, env.code))
	if !errors.Is(err, stepup.ErrDeviceRegistration) {
		return err
	}
	link, err := readLine(ctx, "Dynamic has emailed you a link. Do not open it, but paste it here: ")
	if err != nil {
		return err
	}
	return client.RegisterDevice(ctx, link)
}

// signOut also runs after Ctrl-C, which has ended ctx.
func signOut(ctx context.Context, client *stepup.Client) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	if err := client.SignOut(ctx); err != nil {
		return err
	}
	fmt.Println("Signed out.")
	return nil
}
