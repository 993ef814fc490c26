package wire

// Scoped is the part of a proof's body that makes it a step-up.
type Scoped struct {
	RequestedScopes []string `json:"requestedScopes,omitempty"`
}

// Request returns the Scoped that asks for scopes.
func Request[S ~string](scopes []S) Scoped {
	var s Scoped
	for _, scope := range scopes {
		s.RequestedScopes = append(s.RequestedScopes, string(scope))
	}
	return s
}

// FactorCode proves a TOTP device or spends a recovery code.
type FactorCode struct {
	Scoped
	Code string `json:"code"`
	ID   string `json:"id,omitempty"`
}

// Verification names an emailed or texted code.
type Verification struct {
	UUID string `json:"verificationUUID,omitempty"`
}

// SendCode is the body of the create and retry routes, for email and SMS.
type SendCode struct {
	Verification
	Email            string `json:"email,omitempty"`
	ISOCountryCode   string `json:"isoCountryCode,omitempty"`
	PhoneCountryCode string `json:"phoneCountryCode,omitempty"`
	PhoneNumber      string `json:"phoneNumber,omitempty"`
	CaptchaToken     string `json:"captchaToken,omitempty"`
}

// VerifyCode is the body of the verify and signin routes, for email and SMS.
type VerifyCode struct {
	Scoped
	Verification
	Code string `json:"verificationToken"`
}

// Nonce is the reply to GET nonce.
type Nonce struct {
	Nonce string `json:"nonce"`
}

// Nonces is the reply to GET nonces.
type Nonces struct {
	Nonces []string `json:"nonces"`
}

// SignedMessage proves a wallet.
type SignedMessage struct {
	Scoped
	Signature      string `json:"signedMessage"`
	Message        string `json:"messageToSign"`
	Address        string `json:"publicWalletAddress"`
	Chain          string `json:"chain"`
	Network        string `json:"network,omitempty"`
	WalletName     string `json:"walletName"`
	WalletProvider string `json:"walletProvider"`
	CaptchaToken   string `json:"captchaToken,omitempty"`
}

// ExternalJWT is the body of the externalAuth routes.
type ExternalJWT struct {
	JWT string `json:"jwt"`
}

// Settings is the reply to GET settings.
type Settings struct {
	Providers []Provider `json:"providers"`
}

// MFASettings is the part of the reply to GET settings that is about MFA.
type MFASettings struct {
	Security struct {
		MFA struct {
			Methods []struct {
				Type             string `json:"type"`
				AllowBackupCodes *bool  `json:"allowBackupCodes"`
			} `json:"methods"`
		} `json:"mfa"`
	} `json:"security"`
}

// Provider is a social provider, or the SMS service.
type Provider struct {
	Name         string `json:"provider"`
	ClientID     string `json:"clientId"`
	BaseAuthURL  string `json:"baseAuthUrl"`
	RedirectURL  string `json:"redirectUrl"`
	Scopes       string `json:"scopes"`
	ShopifyStore string `json:"shopifyStore"`
	Countries    []struct {
		ISOCountryCode   string `json:"isoCountryCode"`
		PhoneCountryCode string `json:"phoneCountryCode"`
	} `json:"enabledCountries"`
}

// OAuthState is the body of the initAuth and oauthResult routes.
type OAuthState struct {
	State       string `json:"state"`
	RedirectURL string `json:"redirectUrl,omitempty"`
}

// OAuthResult is the reply from the oauthResult route.
type OAuthResult struct {
	Status string `json:"status"`
	Code   string `json:"code"`
	Error  string `json:"error"`
}

// OAuthCode proves a social account.
type OAuthCode struct {
	Scoped
	State        string `json:"state"`
	Code         string `json:"code"`
	CodeVerifier string `json:"codeVerifier,omitempty"`
	CaptchaToken string `json:"captchaToken,omitempty"`
}
