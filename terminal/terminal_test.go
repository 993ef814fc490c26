//go:build linux

package terminal_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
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

// program is a command-line tool that exports a wallet or enrols, cancels on
// SIGUSR1, reports on standard error, and then does what then says.
func program(then, baseURL, environment, session, wallet string) {
	handled := []os.Signal{syscall.SIGUSR1}
	if then == "handle" {
		handled = append(handled, syscall.SIGTERM)
	}
	ctx, stop := signal.NotifyContext(context.Background(), handled...)
	context.AfterFunc(ctx, stop) // so that a second signal kills it
	prompt := terminal.Prompt()
	if then == "detached" {
		then, prompt = "exit", func(ctx context.Context, ch *stepup.Challenge) error {
			return terminal.Prompt()(context.WithoutCancel(ctx), ch)
		}
	}
	c, err := stepup.New(stepup.Config{BaseURL: baseURL, EnvironmentID: environment, Session: session, Prompt: prompt})
	switch {
	case err != nil:
	case then == "sign-up":
		if c, err = stepup.New(stepup.Config{BaseURL: baseURL, EnvironmentID: environment, Prompt: terminal.Prompt()}); err == nil {
			err = signIn(ctx, c, "ada@example.com")
		}
	case then == "enrol":
		_, err = terminal.EnrollTOTP(ctx, c)
	default:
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
	term.Answer("A new code was sent to your email "+r.User.Email+".\r\nCode (hidden; r to resend): ", "999999\r")
	term.Answer("That code is not right. You have 2 tries left.\r\nCode (hidden; r to resend): ", "99\r")
	term.Answer("A code has six digits, so that did not count. You have 2 tries left.\r\nCode (hidden; r to resend): ", "999999\r")
	term.Answer("That code is not right. You have 1 try left.\r\nCode (hidden; r to resend): ", "007 31x\x7f1\rtyped ahead\n")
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
	term.Answer("another method): ", recoveryCode(r)+"\r")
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
	for _, then := range []string{"exit", "detached"} { // the second hides the cancellation from the prompt
		cmd := command(rig.New(t), then)
		term := rig.StartTerminal(t, cmd)
		term.Expect("resend): ")
		rig.OK(t, cmd.Process.Signal(syscall.SIGUSR1), cmd.Wait())
		rig.Equal(t, term.Echoes(), true)
	}
}

func TestWithoutATerminalItFailsBeforeSendingACode(t *testing.T) {
	r := rig.New(t)
	cmd := command(r, "read")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	rig.Equal(t, strings.Contains(string(rig.Must(cmd.CombinedOutput())(t)), terminal.ErrNoTerminal.Error()), true)
	r.Count(rig.Send, 0)
}

func TestOneEnterIsOneAnswer(t *testing.T) {
	for _, enter := range []string{"\r", "\n", "\r\n", "\n\r"} {
		r := rig.New(t)
		r.User.AddTOTP()
		term := rig.StartTerminal(t, command(r, "read"))
		term.Answer("Method [1]: ", "1"+enter)
		term.Answer("another method): ", "m"+enter)
		term.Answer("Method [1]: ", "2"+enter)
		term.Answer("Enter a recovery code.\r\nCode (hidden; m for another method): ", recoveryCode(r)+"\r\n")
		term.Answer("result: <nil>.", "next\n")
		term.Expect(`next reader: "next\n"`)
		rig.Equal(t, strings.Contains(term.Screen, "did not count"), false)
	}
}

func recoveryCode(r *rig.Rig) string {
	return rig.Must(r.User.Answer(r.T.Context(), stepup.CodeRequest{Credential: stepup.Credential{Kind: stepup.KindRecoveryCode}}))(r.T)
}

func TestLineFeedThatComesLateOrEarlyIsNoAnswer(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	term := rig.StartTerminal(t, command(r, "read"))
	term.Answer("", "2\r\n") // before the program has started
	term.Answer("Enter a recovery code.\r\nCode (hidden; m for another method): ", "m\r")
	term.Answer("Method [1]: ", "\n2\r")
	term.Answer("Enter a recovery code.\r\nCode (hidden; m for another method): ", recoveryCode(r)+"\r")
	term.Expect("result: <nil>.")
	rig.Equal(t, strings.Contains(term.Screen, "did not count"), false)
}

func TestSignalEndsTheProgramWithTheTerminalAsItWas(t *testing.T) {
	for sig, want := range map[os.Signal]string{syscall.SIGTERM: "terminated", syscall.SIGHUP: "hangup", syscall.SIGQUIT: "exit status 2"} {
		if signal.Ignored(sig) {
			continue // as under nohup, and the program would inherit that
		}
		cmd := command(rig.New(t), "read")
		cmd.Stderr = io.Discard
		term := rig.StartTerminal(t, cmd)
		term.Expect("resend): ")
		rig.OK(t, cmd.Process.Signal(sig))
		rig.Says(t, cmd.Wait(), want)
		rig.Equal(t, term.Echoes(), true)
	}
}

func TestProgramThatHandlesSIGTERMGetsItOnce(t *testing.T) {
	cmd := command(rig.New(t), "handle")
	term := rig.StartTerminal(t, cmd)
	term.Expect("resend): ")
	rig.OK(t, cmd.Process.Signal(syscall.SIGTERM))
	term.Answer("result: ", "still here\n")
	term.Expect(`next reader: "still here\n"`)
	rig.OK(t, cmd.Wait())
}

func TestRecoveryCodesThatAreOffLeaveTheList(t *testing.T) {
	r := rig.New(t)
	id, _ := r.User.AddTOTP()
	cmd := command(r, "read")
	r.Configure(stepuptest.Settings{NoRecoveryCodes: true})
	term := rig.StartTerminal(t, cmd)
	term.Answer("Method [1]: ", "2\r")
	term.Expect("Recovery codes are turned off for this app.\r\nEnter the code from your authenticator app")
	code := rig.Must(r.User.Answer(t.Context(), stepup.CodeRequest{Credential: stepup.Credential{ID: id, Kind: stepup.KindTOTP}}))(t)
	term.Answer("Code (hidden): ", code+"\r")
	term.Expect("result: <nil>.")
}
