// Command stepup-sandbox serves a stand-in for Dynamic on loopback, for tests in
// any language.
//
// Its first line of output is JSON, {"baseUrl", "environmentId", "email", "otp"}:
// a user with an email credential and no MFA, whose emailed code is always otp.
// It runs until it is interrupted.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"syscall"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/stepuptest"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "stepup-sandbox:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out io.Writer) error {
	flags := flag.NewFlagSet("stepup-sandbox", flag.ExitOnError)
	addr := flags.String("addr", "127.0.0.1:0", "the loopback `address` to listen on; port 0 picks a free one")
	otp := flags.String("otp", "042917", "the six-digit `code` of every email and text message")
	enforceSign := flags.Bool("enforce-sign", false, "ask for step-up before each signature")
	rateLimits := flags.Bool("rate-limits", false, "apply Dynamic's rate limits")
	_ = flags.Parse(args) // exits on an error
	if flags.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q; see -help", flags.Arg(0))
	}
	if !regexp.MustCompile(`^\d{6}$`).MatchString(*otp) {
		return errors.New("-otp must be six digits")
	}

	srv, err := stepuptest.Start(*addr)
	if err != nil {
		return err
	}
	defer srv.Close()
	srv.Configure(stepuptest.Settings{OTP: *otp, RateLimits: *rateLimits})
	srv.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: *enforceSign, SingleUse: true})
	err = json.NewEncoder(out).Encode(struct {
		BaseURL       string `json:"baseUrl"`
		EnvironmentID string `json:"environmentId"`
		Email         string `json:"email"`
		OTP           string `json:"otp"`
	}{srv.BaseURL, srv.EnvironmentID, srv.NewUser().Email, *otp})
	if err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}
