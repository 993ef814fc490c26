//go:build linux

package terminal_test

import (
	"bytes"
	"image"
	"image/color"
	"image/png"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/terminal"
)

const acknowledge = "PUT users"

// beginEnrolment goes as far as the question for the new app's code. It returns
// what was drawn above the key, and the app that has that key.
func beginEnrolment(t *testing.T, r *rig.Rig) (_ *rig.Terminal, drawn string, app *mfa.Generator) {
	term := rig.StartTerminal(t, command(r, "enrol"))
	term.Answer("resend): ", "007311\r")
	drawn = term.Expect("type this key into it:")
	app = rig.Must(mfa.NewGenerator(term.Expect("Enter the code from your authenticator app.")))(t)
	return term, drawn, app
}

func TestEnrolmentAddsAnAppAndShowsItsRecoveryCodes(t *testing.T) {
	r := rig.New(t)
	term, _, app := beginEnrolment(t, r)
	term.Answer("Code (hidden): ", "12\r")
	term.Answer("did not count. You have 3 tries left.\r\nCode (hidden): ", app.Code(r.Now().AddDate(0, 0, 1))+"\r")
	term.Answer("not right. You have 2 tries left.\r\nCode (hidden): ", app.Code(r.Now())+"\r\n")
	shown := term.Expect("Press Enter when you have saved them.")
	codes := rig.Must(r.Client().RecoveryCodes(t.Context()))(t)
	rig.Equal(t, len(codes), 10)
	rig.Equal(t, strings.Contains(shown, strings.Join(codes, "\r\n  ")), true)
	r.Count(acknowledge, 0)
	term.Answer("", "\r")
	term.Expect("result: <nil>.")
	r.Count(acknowledge, 1)
	rig.Equal(t, len(rig.Must(r.Client().Factors(t.Context()))(t)), 1)
}

func TestEnrolmentFinishesASignInThatWaitsForIt(t *testing.T) {
	for _, settings := range []stepuptest.Settings{{RequireSavedCodes: true}, {GateUserUpdate: true, RequireSavedCodes: true}, {}, {NoRecoveryCodes: true}} {
		r := rig.New(t)
		cmd := command(r, "sign-up")
		settings.OTP, settings.RequireMFA = "007311", true
		r.Configure(settings)
		term := rig.StartTerminal(t, cmd)
		term.Answer("resend): ", "007311\r")
		term.Expect("type this key into it:")
		app := rig.Must(mfa.NewGenerator(term.Expect("Enter the code")))(t)
		term.Answer("Code (hidden): ", app.Code(r.Now())+"\r")
		if !settings.NoRecoveryCodes {
			term.Answer("saved them. ", "\r")
		}
		term.Expect("result: <nil>.")
	}
}

// An earlier run enrolled the app, and was interrupted at the recovery codes.
func TestRecoveryCodesFinishASignInThatWaitsForThem(t *testing.T) {
	r := rig.New(t)
	r.User.Add(stepup.Credential{Kind: stepup.KindEmail, Email: "ada@example.com"})
	_, secret := r.User.AddTOTP()
	cmd := command(r, "sign-up")
	r.Configure(stepuptest.Settings{OTP: "007311", RequireSavedCodes: true})
	term := rig.StartTerminal(t, cmd)
	term.Answer("resend): ", "007311\r")
	term.Answer("Method [1]: ", "\r")
	term.Answer("another method): ", rig.Must(mfa.NewGenerator(secret))(t).Code(r.Now())+"\r")
	term.Answer("saved them. ", "\r")
	term.Expect("result: <nil>.")
}

func TestEnrolmentEndsAfterThreeWrongCodes(t *testing.T) {
	r := rig.New(t)
	term, _, app := beginEnrolment(t, r)
	for range 3 {
		term.Answer("Code (hidden): ", app.Code(r.Now().AddDate(0, 0, 1))+"\r")
	}
	term.Expect(stepup.ErrInvalidCode.Error())
	r.Count(rig.TOTP, 3)
	rig.Equal(t, len(rig.Must(r.Client().Factors(t.Context()))(t)), 0)
}

func TestRecoveryCodesThatWereNotSavedAreNotAcknowledged(t *testing.T) {
	r := rig.New(t)
	term, _, app := beginEnrolment(t, r)
	term.Answer("Code (hidden): ", app.Code(r.Now())+"\r")
	term.Answer("saved them. ", "\x03")
	term.Expect("result: terminal: the authenticator app was added, but")
	r.Count(acknowledge, 0)
}

func TestEnrolmentWithoutATerminalMakesNoDevice(t *testing.T) {
	r := rig.New(t)
	cmd := command(r, "enrol")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	rig.Equal(t, strings.Contains(string(rig.Must(cmd.CombinedOutput())(t)), terminal.ErrNoTerminal.Error()), true)
	r.Count("", 0)
}

func TestQRCodeThatDoesNotFitIsLeftOut(t *testing.T) {
	r := rig.New(t)
	r.Inject(stepuptest.Fault{Route: "GET users/mfa/register/totp", Status: 200,
		Body: `{"id":"d","secret":"ABCDEF\u001b","uri":"otpauth://totp/` + strings.Repeat("x", 600) + `"}`})
	term := rig.StartTerminal(t, command(r, "enrol"))
	term.Answer("resend): ", "007311\r")
	term.Expect("no room for a QR code.\r\nType this key into your authenticator app:\r\n  ABCD EF\\x 1b\r\n")
}

func TestQRCodeIsReadByARealDecoder(t *testing.T) {
	zbar, r := rig.Need(t, "zbarimg"), rig.New(t)
	_, drawn, app := beginEnrolment(t, r)
	path := filepath.Join(t.TempDir(), "screen.png")
	rig.OK(t, os.WriteFile(path, photograph(t, drawn), 0o600))
	rig.Equal(t, strings.Contains(drawn, "make the window taller"), true) // than 24 lines
	uri := string(rig.Must(exec.Command(zbar, "--quiet", "--raw", "--nodbus", path).Output())(t))
	rig.Equal(t, strings.HasPrefix(uri, "otpauth://totp/"), true)
	rig.Equal(t, rig.Must(mfa.NewGenerator(uri))(t).Code(r.Now()), app.Code(r.Now()))
}

// photograph returns a PNG of the black-on-white text on a dark terminal.
func photograph(t *testing.T, screen string) []byte {
	const square = 6 // pixels
	picture := image.NewGray(image.Rect(0, 0, 84*square, 84*square))
	for row, line := range regexp.MustCompile("\x1b\\[38;5;16;48;5;231m(.*)\x1b\\[0m").FindAllStringSubmatch(screen, -1) {
		for column, block := range []rune(line[1]) {
			for y := range 2 * square {
				black := block == '█' || block == '▀' && y < square || block == '▄' && y >= square
				for x := 0; x < square && !black; x++ {
					picture.Set((column+2)*square+x, (row+1)*2*square+y, color.White)
				}
			}
		}
	}
	var file bytes.Buffer
	rig.OK(t, png.Encode(&file, picture))
	return file.Bytes()
}
