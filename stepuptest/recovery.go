package stepuptest

import (
	"crypto/rand"
	"slices"
	"strings"
)

const recoveryCount = 10

var errRecoveryOff = invalid("mfa_invalid_request", "Recovery codes are turned off")

// recoveryCodes returns the codes that the user can spend.
func (u *User) recoveryCodes() []string {
	if u.server.settings.NoRecoveryCodes || !u.hasMFA() {
		return nil
	}
	return u.recovery
}

func (u *User) hasUnsavedCodes() bool {
	return len(u.recoveryCodes()) > 0 && u.savedCodes != "complete"
}

func (c *call) proveRecovery() (any, error) {
	if c.settings.NoRecoveryCodes {
		return nil, errRecoveryOff
	}
	return c.proveFactor(func(in factorJSON) error {
		i := slices.Index(c.user.recoveryCodes(), in.Code)
		if i < 0 {
			return errWrongMFA
		}
		c.user.recovery = slices.Delete(c.user.recovery, i, i+1)
		return nil
	})
}

func (u *User) ensureRecovery() {
	if len(u.recovery) > 0 || u.server.settings.NoRecoveryCodes || !u.hasMFA() {
		return
	}
	for range recoveryCount {
		text := rand.Text() // mixed case and a dash, to catch a client that tidies them
		u.recovery = append(u.recovery, text[:4]+"-"+strings.ToLower(text[4:10]))
	}
	u.savedCodes = "pending"
}

func (c *call) readRecovery() (any, error) {
	codes := append([]string{}, c.user.recoveryCodes()...)
	return struct {
		Count int      `json:"count"`
		Codes []string `json:"recoveryCodes"`
	}{len(codes), codes}, nil
}

func (c *call) renewRecovery() (any, error) {
	if c.settings.NoRecoveryCodes {
		return nil, errRecoveryOff
	}
	if !c.user.hasMFA() {
		return nil, invalid("mfa_invalid_request", "The user has no MFA")
	}
	c.user.recovery = nil
	c.user.ensureRecovery()
	return c.readRecovery()
}
