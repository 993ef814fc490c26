package mfa_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/stepuptest"
)

func ExampleTOTP() {
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	if err != nil {
		log.Panic(err)
	}
	defer sandbox.Close()
	user := sandbox.NewUser()
	user.AddTOTP()
	cfg, ask := user.Config(), user.Answer

	cfg.Prompt = stepup.Auto(mfa.TOTP(ask), mfa.RecoveryCode(ask))
	client, err := stepup.New(cfg)
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(client.Elevate(context.Background(), stepup.ScopeWalletExport))
	// Output: <nil>
}

func ExampleNewGenerator() {
	var cfg stepup.Config
	secret := "gezd gnbv gy3t qojq gezd gnbv gy3t qojq"

	generator, err := mfa.NewGenerator(secret) // or an otpauth:// URI
	if err != nil {
		log.Fatal(err)
	}
	cfg.Prompt = stepup.Auto(generator)
	fmt.Println(generator.Code(time.Unix(59, 0)))
	// Output: 287082
}
