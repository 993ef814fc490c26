package stepuptest

import (
	"net/http"
	"slices"
	"time"
)

// Settings is what an environment's dashboard would set. Its zero value is the default.
type Settings struct {
	// OTP, if it is set, is every emailed and texted code.
	OTP string
	// Origins is the allow list. If it is empty, any origin will do. A browser
	// is let in, with CORS, from these origins and from loopback.
	Origins []string
	// Captcha, if it is set, is the token that sending a code and signing in
	// by wallet or social account demand.
	Captcha string
	// DeviceRegistration makes a sign-in from an unknown device wait for an emailed link.
	DeviceRegistration bool
	// CookieAuth leaves the session out of reply bodies, and sets it as the cookie
	// DYNAMIC_JWT_TOKEN. A request may send it as that cookie or as a bearer token.
	CookieAuth bool
	// CookieOnly is CookieAuth in which a session sent as a bearer token is
	// ignored. It is not known which of the two Dynamic does.
	CookieOnly bool
	// RateLimits applies Dynamic's limits on requests, sent codes and wrong TOTP codes.
	RateLimits bool
	// RouteLimits applies the limits that Dynamic gives single routes, for one IP address
	// and minute: 3 sent codes, 10 nonces and 10 sign-ins.
	RouteLimits bool
	// SessionLife defaults to 2 hours. RefreshLimit, the time from sign-in after
	// which a session cannot be refreshed, defaults to 30 days.
	SessionLife, RefreshLimit time.Duration

	// RequireMFA makes the sign-in of a user with no factor wait until they enrol one.
	RequireMFA bool
	// RequireSavedCodes withholds the scope user:basic at sign-in until the user
	// has acknowledged their recovery codes.
	RequireSavedCodes bool
	// RequiredFields names the profile fields that a sign-in waits for, such as
	// firstName or email. A name that Dynamic lacks is a key of the user's metadata.
	// OptionalFields are listed as missing beside them, and hold nothing up.
	RequiredFields, OptionalFields []string
	// ExtraScopes are added to every session's scope, as an access list would add them.
	ExtraScopes []string
	// BasicWhilePending puts user:basic beside the scope that names an unfinished
	// step. The session is unfinished all the same.
	BasicWhilePending bool

	// SignInPasskeys keeps passkeys from counting as MFA. They are then offered beside
	// a user's other credentials, and come with no recovery codes.
	SignInPasskeys bool
	// NoRecoveryCodes turns recovery codes off.
	NoRecoveryCodes bool
	// CaptchaOnStepUp makes a wallet's step-up demand Captcha too.
	CaptchaOnStepUp bool
	// VerifyWallet judges the signatures that the sandbox cannot: those of
	// smart-contract wallets, and of chains other than EVM and Solana. If it is nil
	// they are refused. It may be called concurrently.
	VerifyWallet func(WalletProof) bool

	// BackupVersion is the version of the envelope in which shares are backed up: v1,
	// v2, or v3, which is the default. v1 is the quickest to open.
	BackupVersion string
	// BackupLocation is where wallets that are made from now on are backed up. The default
	// is dynamic. From any other, such as googleDrive, a share cannot be restored.
	BackupLocation string

	// GateUserUpdate makes PUT users demand a token for user:update.
	GateUserUpdate bool
	// UnverifiedContacts makes PUT users save an email address or a phone number to
	// the profile, with no code. It does not become a credential.
	UnverifiedContacts bool
	// MergeAccounts makes linking another user's credential an attempt to merge the
	// two users, which fails with merge_accounts_invalid.
	MergeAccounts bool
	// RequirePrimaryWallet makes unlinking a social account demand primaryWalletId.
	RequirePrimaryWallet bool
}

// Configure replaces the settings.
func (s *Server) Configure(settings Settings) {
	settings.Origins = slices.Clone(settings.Origins)
	settings.ExtraScopes = slices.Clone(settings.ExtraScopes)
	settings.RequiredFields = slices.Clone(settings.RequiredFields)
	settings.OptionalFields = slices.Clone(settings.OptionalFields)
	s.locked(func() { s.settings = settings })
}

func (c *call) checkCaptcha(token string) error {
	if c.settings.Captcha != "" && token != c.settings.Captcha {
		return refuse(http.StatusBadRequest, "", "A valid captcha token is required")
	}
	return nil
}
