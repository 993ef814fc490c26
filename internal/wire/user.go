// Package wire holds the JSON bodies of Dynamic's API, cut down to the fields
// that the client uses. Fields that it does not know are ignored.
package wire

import "time"

// Verified is the reply to a proof, a sign-in, a refresh, a link or an unlink.
type Verified struct {
	JWT                 string `json:"jwt"`
	MinifiedJWT         string `json:"minifiedJwt"`
	ElevatedAccessToken string `json:"elevatedAccessToken"`
	User                *User  `json:"user"`
	// RP is set in the options for a new passkey, whose "user" is WebAuthn's and not Dynamic's.
	RP *struct{} `json:"rp"`
}

// Session returns the session in the reply, if it has one.
func (v Verified) Session() string {
	if v.MinifiedJWT != "" {
		return v.MinifiedJWT
	}
	return v.JWT
}

// User is the reply to GET users.
type User struct {
	ID            string       `json:"id"`
	Credentials   []Credential `json:"verifiedCredentials"`
	MissingFields []struct {
		Name     string `json:"name"`
		Required bool   `json:"required"`
	} `json:"missingFields"`
	LastCredentialID string `json:"lastVerifiedCredentialId"`
	// SavedRecoveryCodes is "pending" until the user has acknowledged their codes.
	SavedRecoveryCodes string `json:"mfaBackupCodeAcknowledgement"`
}

// Credential is one of a user's verified credentials.
type Credential struct {
	ID               string `json:"id"`
	Format           string `json:"format"`
	SignInEnabled    bool   `json:"signInEnabled"`
	PublicIdentifier string `json:"public_identifier"`
	Email            string `json:"email"`
	PhoneNumber      string `json:"phoneNumber"`
	PhoneCountryCode string `json:"phoneCountryCode"`
	ISOCountryCode   string `json:"isoCountryCode"`
	Address          string `json:"address"`
	Chain            string `json:"chain"`
	WalletProvider   string `json:"wallet_provider"`
	OAuthProvider    string `json:"oauth_provider"`
	OAuthUsername    string `json:"oauth_username"`
	Wallet

	VerifiedAt Lenient[time.Time] `json:"verifiedAt"`
}

// UserUpdate is the body of PUT users.
type UserUpdate struct {
	Email           string `json:"email,omitempty"`
	PhoneNumber     string `json:"phoneNumber,omitempty"`
	CaptchaToken    string `json:"captchaToken,omitempty"`
	Acknowledgement string `json:"mfaBackupCodeAcknowledgement,omitempty"`
}

// UserUpdated is the reply to PUT users.
type UserUpdated struct {
	NextView string       `json:"nextView"`
	Email    Verification `json:"emailVerification"`
	SMS      Verification `json:"smsVerification"`
}

// Unlink is the body of POST verify/unlink.
type Unlink struct {
	WalletID        string `json:"walletId,omitempty"`
	CredentialID    string `json:"verifiedCredentialId,omitempty"`
	PrimaryWalletID string `json:"primaryWalletId,omitempty"`
}

// Check is the body of POST stepUp/check.
type Check struct {
	Scope string `json:"scope"`
}

// Checked is the reply to POST stepUp/check.
type Checked struct {
	IsRequired  *bool        `json:"isRequired"`
	Credentials []CheckEntry `json:"credentials"`
	DefaultID   string       `json:"defaultCredentialId"`
}

// CheckEntry names a credential that the user may prove.
type CheckEntry struct {
	ID     string `json:"id"`
	Format string `json:"format"`
	Type   string `json:"type"`
	Alias  string `json:"alias"`
}

// Factors is the reply to GET users/mfa/methods.
type Factors struct {
	Devices  []Factor `json:"devices"`
	Passkeys []Factor `json:"passkeys"`
	// HasMFA is false for a user whose passkeys are only a way to sign in.
	HasMFA *bool `json:"userHasVerifiedMfaMethods"`
}

// Factor is an MFA device or a passkey.
type Factor struct {
	ID           string `json:"id"`
	Type         string `json:"type"`
	Alias        string `json:"alias"`
	Default      bool   `json:"default"`
	CredentialID string `json:"credentialId"`

	CreatedAt  Lenient[time.Time] `json:"createdAt"`
	VerifiedAt Lenient[time.Time] `json:"verifiedAt"` // a passkey has none
}

// TOTPDevice is the reply to GET users/mfa/register/totp.
type TOTPDevice struct {
	ID     string `json:"id"`
	Secret string `json:"secret"`
	URI    string `json:"uri"`
}

// RecoveryCodes is the reply from users/mfa/recovery.
type RecoveryCodes struct {
	Codes []string `json:"recoveryCodes"`
}

// DeletePasskey is the body of DELETE users/passkeys.
type DeletePasskey struct {
	PasskeyID string `json:"passkeyId"`
}
