package terminal

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/text"
)

// The functions in this file never hold the terminal during a call to the
// client, since any such call may step up, and its prompt needs the terminal.

// EnrollTOTP adds an authenticator app to the user, and returns it. It shows a
// QR code and the same secret as text, asks for a code from the app, and then
// calls [ShowRecoveryCodes]. From then on the user steps up by MFA only.
//
// A narrow window gets only the text, and the person has three tries at the code.
//
// It also serves a sign-in that waits for the user to enrol, and finishes it.
//
// If the app was added and only the recovery codes failed, it returns both the
// credential and an error. Call ShowRecoveryCodes to try that step again.
func EnrollTOTP(ctx context.Context, client *stepup.Client) (stepup.Credential, error) {
	if err := show(ctx, func(*screen) {}); err != nil { // before a device is made that nobody can see
		return stepup.Credential{}, err
	}
	device, err := client.RegisterTOTP(ctx)
	if err != nil {
		return stepup.Credential{}, err
	}
	if err := show(ctx, func(s *screen) { showDevice(s, device) }); err != nil {
		return stepup.Credential{}, err
	}
	app := stepup.Credential{ID: device.ID, Kind: stepup.KindTOTP}
	if err := confirm(ctx, client, app); err != nil {
		return stepup.Credential{}, err
	}
	if err = show(ctx, func(s *screen) { s.say("Your authenticator app was added.") }); err == nil {
		err = ShowRecoveryCodes(ctx, client)
	}
	if err != nil {
		return app, fmt.Errorf("terminal: the authenticator app was added, but its recovery codes are not saved: %w", err)
	}
	return app, nil
}

func showDevice(s *screen, device stepup.TOTPDevice) {
	var groups []string
	for group := range slices.Chunk([]rune(text.Plain(device.Secret)), 4) {
		groups = append(groups, string(group))
	}
	key := strings.Join(groups, " ")
	columns, rows := s.size()
	code, fits := qrCode(device.URI, columns)
	if !fits {
		s.say("\nThere is no room for a QR code.\nType this key into your authenticator app:\n  %s", key)
		return
	}
	s.say("\n%s", code)
	const linesBelow = 4 // down to the question
	if strings.Count(code, "\n")+1+linesBelow > rows {
		s.say("To see the whole QR code, make the window taller or scroll up.")
	}
	s.say("Scan this with your authenticator app, or type this key into it:\n  %s", key)
}

// confirm asks for the new app's code, with as many tries as a step-up has.
func confirm(ctx context.Context, client *stepup.Client, app stepup.Credential) error {
	const tries, maxAsks = 3, 20
	ctx = context.WithValue(ctx, alternativesKey{}, false)
	for r := (stepup.CodeRequest{Credential: app, Attempt: 1, TriesLeft: tries}); ; r.Attempt++ {
		code, err := Ask(ctx, r)
		if err != nil {
			return err
		}
		if r.LastError = client.ConfirmTOTP(ctx, app.ID, code); isWrong(r.LastError) {
			r.TriesLeft--
		}
		if !errors.Is(r.LastError, stepup.ErrInvalidCode) || r.TriesLeft == 0 || r.Attempt == maxAsks {
			return r.LastError
		}
	}
}

// ShowRecoveryCodes shows the user's unspent recovery codes, waits until the
// person says that they are saved, and tells Dynamic so. That finishes a sign-in
// which waits for it. If the user has no codes, it shows nothing.
func ShowRecoveryCodes(ctx context.Context, client *stepup.Client) error {
	codes, err := client.RecoveryCodes(ctx)
	if err != nil || len(codes) == 0 {
		return err
	}
	if err := waitUntilSaved(ctx, codes); err != nil {
		return err
	}
	return client.AcknowledgeRecoveryCodes(ctx)
}

func waitUntilSaved(ctx context.Context, codes []string) error {
	ctx, screen, err := acquire(ctx)
	if err != nil {
		return err
	}
	defer screen.release()
	screen.say("\nThese recovery codes let you in if you lose your authenticator.\nEach works once. Keep them somewhere safe.\n")
	for _, code := range codes {
		screen.say("  %s", text.Plain(code))
	}
	screen.say("")
	_, err = screen.read(ctx, "Press Enter when you have saved them. ", true)
	return err
}
