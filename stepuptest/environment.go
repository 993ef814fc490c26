package stepuptest

import "slices"

type providerJSON struct {
	Name        string        `json:"provider"`
	ClientID    string        `json:"clientId,omitempty"`
	BaseAuthURL string        `json:"baseAuthUrl,omitempty"`
	RedirectURL string        `json:"redirectUrl,omitempty"`
	Scopes      string        `json:"scopes,omitempty"`
	Countries   []countryJSON `json:"enabledCountries,omitempty"`
}

type fieldJSON struct {
	Name     string `json:"name"`
	Required bool   `json:"required"`
	Enabled  bool   `json:"enabled"`
	Unique   bool   `json:"unique"`
	Verify   bool   `json:"verify"`
}

type mfaMethodJSON struct {
	Type        string `json:"type"`
	Enabled     bool   `json:"enabled"`
	BackupCodes bool   `json:"allowBackupCodes"`
}

type mfaActionJSON struct {
	Action   string `json:"action"`
	Required bool   `json:"required"`
}

type securityJSON struct {
	Auth struct {
		Storage [1]string `json:"storage"`
	} `json:"auth"`
	Captcha struct {
		Enabled bool `json:"enabled"`
	} `json:"captcha"`
	MFA struct {
		Enabled  bool            `json:"enabled"`
		Required bool            `json:"required"`
		Methods  []mfaMethodJSON `json:"methods"`
		Actions  []mfaActionJSON `json:"actions"`
	} `json:"mfa"`
	DeviceRegistration bool `json:"deviceRegistrationRequired"`
}

func securityOf(s *Settings) (out securityJSON) {
	out.DeviceRegistration, out.Captcha.Enabled = s.DeviceRegistration, s.Captcha != ""
	if out.Auth.Storage[0] = "localstorage"; s.usesCookie() {
		out.Auth.Storage[0] = "cookie"
	}
	out.MFA.Enabled, out.MFA.Required = true, s.RequireMFA
	out.MFA.Methods = []mfaMethodJSON{
		{Type: "totp", Enabled: true, BackupCodes: !s.NoRecoveryCodes},
		{Type: "passkey", Enabled: !s.SignInPasskeys, BackupCodes: !s.NoRecoveryCodes},
	}
	out.MFA.Actions = []mfaActionJSON{{"user.update", s.GateUserUpdate}}
	return out
}

func fieldsOf(s *Settings) []fieldJSON {
	fields := []fieldJSON{}
	for i, name := range slices.Concat(s.RequiredFields, s.OptionalFields) {
		isContact := name == formatEmail || name == formatPhone
		fields = append(fields, fieldJSON{
			Name: name, Required: i < len(s.RequiredFields), Enabled: true,
			Unique: isContact, Verify: isContact && !s.UnverifiedContacts,
		})
	}
	return fields
}

// projectSettings answers GET settings.
func (c *call) projectSettings() (any, error) {
	providers := []providerJSON{{Name: "sms", Countries: smsCountries}}
	for _, name := range socialProviders {
		providers = append(providers, providerJSON{
			Name: name, ClientID: socialClientID, Scopes: "profile email",
			BaseAuthURL: c.root + "/provider/" + name + "/authorize", RedirectURL: c.providerRedirect(name),
		})
	}
	return struct {
		Name      string         `json:"environmentName"`
		Providers []providerJSON `json:"providers"`
		Security  securityJSON   `json:"security"`
		Fields    []fieldJSON    `json:"kyc"`
		// The rest is required, and has nothing to do with step-up.
		Chains  [0]struct{} `json:"chains"`
		Design  struct{}    `json:"design"`
		General struct{}    `json:"general"`
		Privacy struct{}    `json:"privacy"`
		SDK     struct{}    `json:"sdk"`
	}{
		Name: "sandbox", Providers: providers, Security: securityOf(&c.settings), Fields: fieldsOf(&c.settings),
	}, nil
}
