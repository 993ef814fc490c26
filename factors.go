package stepup

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// kindOtherDevice is an MFA device that is not TOTP, such as the email device
// that the API lists and no official client uses.
const kindOtherDevice Kind = "mfaDevice"

// Factors lists the user's confirmed TOTP devices and passkeys.
func (c *Client) Factors(ctx context.Context) ([]Credential, error) {
	held, err := c.signedIn(ctx)
	if err != nil {
		return nil, err
	}
	return c.factors(ctx, call{login: held.Login}, true)
}

// factors lists the factors, the default first. k says whose.
func (c *Client) factors(ctx context.Context, k call, confirmedOnly bool) ([]Credential, error) {
	var listed wire.Factors
	k.method, k.path, k.out = http.MethodGet, "users/mfa/methods?verifiedOnly="+strconv.FormatBool(confirmedOnly), &listed
	if err := c.do(ctx, k); err != nil {
		return nil, err
	}
	var factors []Credential
	for _, device := range listed.Devices {
		cred := Credential{ID: device.ID, Kind: Kind(device.Type), Alias: device.Alias}
		if !cred.isFactor() {
			cred.Kind = kindOtherDevice
		}
		if device.Default {
			factors = slices.Insert(factors, 0, cred)
		} else {
			factors = append(factors, cred)
		}
	}
	for _, passkey := range listed.Passkeys {
		factors = append(factors, Credential{ID: passkey.ID, Kind: KindPasskey, Alias: passkey.Alias})
	}
	return factors, nil
}

// TOTPDevice is a new authenticator, which counts once ConfirmTOTP accepts it.
type TOTPDevice struct {
	ID     string
	Secret string // in base32
	URI    string // otpauth://, for a QR code
}

// RegisterTOTP begins to add an authenticator app.
func (c *Client) RegisterTOTP(ctx context.Context) (TOTPDevice, error) {
	var device wire.TOTPDevice
	err := c.doAsUser(ctx, call{method: http.MethodGet, path: "users/mfa/register/totp", out: &device})
	return TOTPDevice(device), err
}

// ConfirmTOTP finishes adding a device, with a code from it. From then on the
// user steps up by MFA only.
func (c *Client) ConfirmTOTP(ctx context.Context, deviceID, code string) error {
	id, err := cleanID("stepup: the device id", deviceID)
	if err != nil {
		return err
	}
	digits, ok := text.Code(code)
	if !ok {
		return fmt.Errorf("stepup: a code has six digits: %w", ErrInvalidCode)
	}
	err = c.doAsUser(ctx, call{
		method: http.MethodPost, path: "users/mfa/auth/totp", in: wire.FactorCode{Code: digits, ID: id}, secrets: []string{digits},
	})
	if err != nil {
		return err
	}
	// A bot that has just enrolled must not step up with the same code.
	if _, err := c.claimPeriod(ctx, c.serverNow(), 30*time.Second); err != nil {
		c.cfg.Logger.WarnContext(ctx, "the TOTP period was not recorded", "error", err)
	}
	return nil
}

// RecoveryCodes returns the user's unspent recovery codes.
func (c *Client) RecoveryCodes(ctx context.Context) ([]string, error) {
	return c.recoveryCodes(ctx, http.MethodGet)
}

// RenewRecoveryCodes replaces the user's recovery codes, and returns the new ones.
func (c *Client) RenewRecoveryCodes(ctx context.Context) ([]string, error) {
	return c.recoveryCodes(ctx, http.MethodPost)
}

func (c *Client) recoveryCodes(ctx context.Context, method string) ([]string, error) {
	var reply wire.RecoveryCodes
	err := c.doAsUser(ctx, call{method: method, path: "users/mfa/recovery", out: &reply})
	return reply.Codes, err
}

// AcknowledgeRecoveryCodes records that the user has saved their recovery
// codes, so that Dynamic's own screens stop showing them.
func (c *Client) AcknowledgeRecoveryCodes(ctx context.Context) error {
	return c.doAsUser(ctx, call{method: http.MethodPut, path: "users", in: wire.UserUpdate{Acknowledgement: "complete"}})
}

// Format prints the device without its secret.
func (d TOTPDevice) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "TOTPDevice{ID: %q, Secret: %s}", d.ID, text.Hide(d.Secret))
}

// LogValue logs what Format prints.
func (d TOTPDevice) LogValue() slog.Value { return printed(d) }
