// Command stepup-sandbox serves a stand-in for Dynamic, for tests in any language.
//
// Its first line of output is JSON, {"baseUrl", "backupUrl", "environmentId", "email",
// "otp", "controlUrl"}. The email address is that of a user with no MFA, whose emailed
// code is always otp. Under controlUrl are JSON routes that make users, read
// their inboxes, move the clock and inject faults; docs/testing.md lists them.
//
// It listens on loopback unless it is given -allow-remote and a control token,
// and it runs until it is interrupted.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/cmd/stepup-sandbox/internal/control"
	"github.com/stepup-go/stepup/stepuptest"
)

const controlPath = "/control"

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	o, err := parseFlags(os.Args[1:])
	if err == nil {
		err = run(ctx, o, os.Stdout)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "stepup-sandbox:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, o options, out io.Writer) error {
	listener, err := net.Listen("tcp", o.addr)
	if err != nil {
		return err
	}
	root := o.rootURL(*listener.Addr().(*net.TCPAddr))
	srv, api := stepuptest.NewHandler(root)
	defer srv.Close()
	settings, user := stepuptest.Settings{OTP: o.otp, RateLimits: o.rateLimits}, srv.NewUser()
	srv.Configure(settings)
	srv.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: o.enforceSign, SingleUse: true})

	routes := control.Handler(control.Config{Server: srv, Defaults: settings, User: user, Token: o.token})
	mux := http.NewServeMux()
	mux.Handle("/", api)
	mux.Handle(controlPath+"/", http.StripPrefix(controlPath, routes))
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	defer func() { _ = server.Close() }()
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()

	err = json.NewEncoder(out).Encode(struct {
		BaseURL       string `json:"baseUrl"`
		BackupURL     string `json:"backupUrl"`
		EnvironmentID string `json:"environmentId"`
		Email         string `json:"email"`
		OTP           string `json:"otp"`
		ControlURL    string `json:"controlUrl"`
	}{srv.BaseURL, srv.BackupURL, srv.EnvironmentID, user.Email, o.otp, root + controlPath})
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		return nil
	case err := <-failed:
		return err
	}
}
