package passkey_test

import (
	"context"
	"fmt"
	"log"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

func ExampleSoftware() {
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	if err != nil {
		log.Panic(err)
	}
	defer sandbox.Close()
	user := sandbox.NewUser()
	ctx, cfg, ask := context.Background(), user.Config(), user.Answer

	auth := new(passkey.Software) // or passkey.Load(saved)
	cfg.Prompt = stepup.Auto(passkey.Method(auth), reauth.Email(ask))
	client, err := stepup.New(cfg)
	if err != nil {
		log.Panic(err)
	}
	cred, err := client.Link(ctx, passkey.Identity(auth))
	fmt.Println(cred, err, client.Elevate(ctx, stepup.ScopeWalletExport))
	// Output: passkey <nil> <nil>
}
