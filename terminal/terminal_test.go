//go:build linux

package terminal_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/terminal"
)

func TestMain(m *testing.M) {
	if args := strings.Fields(os.Getenv("TERMINAL_TEST_PROGRAM")); len(args) > 0 {
		program(args[0], args[1], args[2], args[3], args[4])
		os.Exit(0)
	}
	os.Exit(m.Run())
}

// program is a command-line tool that exports a wallet, cancels on SIGUSR1,
// reports on standard error, and then does what then says.
func program(then, baseURL, environment, session, wallet string) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGUSR1)
	defer stop()
	c, err := stepup.New(stepup.Config{BaseURL: baseURL, EnvironmentID: environment, Session: session, Prompt: terminal.Prompt()})
	if err == nil {
		err = rig.Closed(c.ExportWallet(ctx, stepup.ExportRequest{WalletID: wallet, ExportID: "e"}))
	}
	switch then {
	case "exit":
		return
	case "url":
		err = terminal.ShowURL(ctx, "https://example.com/\x1b[2J")
	}
	fmt.Fprintf(os.Stderr, "result: %v.\n", err)
	line, _ := bufio.NewReader(os.Stdin).ReadString('\n')
	fmt.Fprintf(os.Stderr, "next reader: %q\n", line)
}

func command(r *rig.Rig, then string) *exec.Cmd {
	r.Configure(stepuptest.Settings{OTP: "007311"})
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0",
		"TERMINAL_TEST_PROGRAM="+strings.Join([]string{then, r.BaseURL, r.EnvironmentID, r.Cfg.Session, r.User.WalletID}, " "))
	return cmd
}

func TestPromptSaysWhyHidesTheCodeAndResends(t *testing.T) {
	r := rig.New(t)
	cmd := command(r, "url")
	var piped bytes.Buffer
	cmd.Stdout = &piped
	term := rig.StartTerminal(t, cmd)
	term.Expect("Confirm that you want to export the private key of wallet " + r.User.WalletID)
	term.Expect("A code was sent to your email " + r.User.Email)
	term.Answer("Code (hidden; r to resend): ", "R\r")
	term.Answer("Code (hidden; r to resend): ", "999999\r")
	term.Answer("That code is not right.\r\nCode (hidden; r to resend): ", "007 31x\x7f1\rtyped ahead\n")
	term.Expect(`https://example.com/\x1b[2J`)
	term.Expect(`next reader: "typed ahead\n"`)
	rig.OK(t, cmd.Wait())
	rig.Equal(t, strings.Contains(term.Screen, "999999") || strings.Contains(term.Screen, "007 31"), false)
	rig.Equal(t, piped.String(), "")
	rig.Equal(t, len(r.Inbox(r.User.Email)), 2)
	r.Count(rig.Export, 1)
}

func TestPersonChoosesAmongMethodsShownAsText(t *testing.T) {
	r := rig.New(t)
	id, _ := r.User.AddTOTP()
	r.Inject(stepuptest.Fault{Route: rig.Check, Status: 200, Body: `{"isRequired":true,"credentials":[{"id":"` + id + `","type":"totp","alias":"\u001b[2J<b>"}]}`})
	term := rig.StartTerminal(t, command(r, "read"))
	term.Expect(`1. authenticator app \x1b[2J<b>`)
	term.Answer("2. recovery code\r\nMethod [1]: ", "\r")
	term.Answer("Code (hidden; m for another method): ", "m\r")
	term.Answer("Method [1]: ", "3\r")
	term.Answer("Type a number from 1 to 2.\r\nMethod [1]: ", "2\r")
	term.Answer("another method): ", rig.Must(r.User.Answer(t.Context(), stepup.CodeRequest{Credential: stepup.Credential{Kind: stepup.KindRecoveryCode}}))(t)+"\r")
	term.Expect("result: <nil>.")
}

func TestInterruptedPromptLeavesTheTerminalAsItWas(t *testing.T) {
	for name, test := range map[string]struct {
		keys   string
		signal os.Signal
		want   string
	}{
		"Ctrl-C":    {"12\x03", nil, "interrupted."},
		"Ctrl-D":    {"\x04", nil, "interrupted."},
		"SIGINT":    {"", os.Interrupt, "interrupted."},
		"cancelled": {"", syscall.SIGUSR1, "context canceled."},
	} {
		t.Run(name, func(t *testing.T) {
			cmd := command(rig.New(t), "read")
			term := rig.StartTerminal(t, cmd)
			term.Expect("resend): ")
			rig.Equal(t, term.Echoes(), false)
			if term.Answer("", test.keys); test.signal != nil {
				rig.OK(t, cmd.Process.Signal(test.signal))
			}
			term.Answer(test.want, "every key\n")
			rig.Equal(t, term.Echoes(), true)
			term.Expect(`next reader: "every key\n"`)
		})
	}
}

func TestEchoIsBackBeforeACancelledCallReturns(t *testing.T) {
	cmd := command(rig.New(t), "exit")
	term := rig.StartTerminal(t, cmd)
	term.Expect("resend): ")
	rig.OK(t, cmd.Process.Signal(syscall.SIGUSR1), cmd.Wait())
	rig.Equal(t, term.Echoes(), true)
}

func TestWithoutATerminalItFailsBeforeSendingACode(t *testing.T) {
	r := rig.New(t)
	cmd := command(r, "read")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	rig.Equal(t, strings.Contains(string(rig.Must(cmd.CombinedOutput())(t)), terminal.ErrNoTerminal.Error()), true)
	r.Count(rig.Send, 0)
}
