package stepuptest

import (
	"encoding/json"
	"maps"
	"slices"
)

// profile is a user's fields by name. The app's own fields are in metadata.
type profile struct {
	fields, metadata map[string]json.RawMessage
}

// standardFields are those of PUT users that are saved as they come.
var standardFields = []string{
	"alias", "firstName", "lastName", "jobTitle", "tShirtSize", "team", "policiesConsent", "country",
	"username", "btcWallet", "kdaWallet", "ltcWallet", "ckbWallet", "kasWallet", "dogeWallet",
	"emailNotification", "discordNotification", "newsletterNotification",
}

func (p profile) has(name string) bool {
	filled := func(value json.RawMessage) bool {
		return !slices.Contains([]string{"", `""`, "null"}, string(value))
	}
	return filled(p.fields[name]) || filled(p.metadata[name])
}

// lacks returns those of the named fields that the user has not supplied. The
// fields email and phoneNumber have the names of the credentials that supply them.
func (u *User) lacks(names []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		return u.profile.has(name) || u.firstOf(name) != nil
	})
}

type missingJSON struct {
	Name     string `json:"name"`
	Required bool   `json:"required"`
}

// missingFields is the form that a sign-in waits for, if it has a required field.
func (c *call) missingFields() (form []missingJSON) {
	for _, name := range c.user.lacks(c.settings.RequiredFields) {
		form = append(form, missingJSON{name, true})
	}
	if len(form) == 0 {
		return nil
	}
	for _, name := range c.user.lacks(c.settings.OptionalFields) {
		form = append(form, missingJSON{name, false})
	}
	return form
}

// userJSON is a user with their profile, whose fields the environment chooses.
// It is encoded at once, while the server is locked.
func (c *call) userJSON() json.RawMessage {
	u := c.user
	known := struct {
		ID            string                     `json:"id"`
		EnvironmentID string                     `json:"projectEnvironmentId"`
		Credentials   []*credential              `json:"verifiedCredentials"`
		Email         string                     `json:"email,omitempty"`
		SessionID     string                     `json:"sessionId"`
		Scope         string                     `json:"scope"`
		SavedCodes    string                     `json:"mfaBackupCodeAcknowledgement,omitempty"`
		Missing       []missingJSON              `json:"missingFields,omitempty"`
		Metadata      map[string]json.RawMessage `json:"metadata,omitempty"`
	}{
		ID: u.ID, EnvironmentID: c.environmentID, Credentials: u.credentials,
		SessionID: c.session.id, Scope: scopeAt(c.session.step, &c.settings),
		SavedCodes: u.savedCodes, Missing: c.missingFields(), Metadata: u.profile.metadata,
	}
	if first := u.firstOf(formatEmail); first != nil {
		known.Email = first.Email
	}
	encoded, _ := json.Marshal(known) // the sandbox's own struct, and JSON that has parsed
	if len(u.profile.fields) == 0 {
		return encoded
	}
	var all map[string]json.RawMessage
	_ = json.Unmarshal(encoded, &all)
	maps.Copy(all, u.profile.fields)
	encoded, _ = json.Marshal(all)
	return encoded
}

func (c *call) getUser() (any, error) { return c.userJSON(), nil }

type updateJSON struct {
	Email, PhoneNumber, CaptchaToken, MFABackupCodeAcknowledgement string
	Metadata                                                       map[string]json.RawMessage
}

// updateUser saves profile fields, and sends the code that begins linking an
// email address or a phone.
func (c *call) updateUser() (any, error) {
	if c.settings.GateUserUpdate {
		if err := c.gate("user:update"); err != nil {
			return nil, err
		}
	}
	var in updateJSON
	var fields map[string]json.RawMessage
	if c.decode(&in) != nil || c.decode(&fields) != nil {
		return nil, errBadJSON
	}
	next, err := c.verifyContact(in)
	if err != nil {
		return nil, err
	}
	for name, value := range fields {
		isContact := name == formatEmail || name == formatPhone
		if slices.Contains(standardFields, name) || isContact && c.settings.UnverifiedContacts {
			c.user.profile.fields[name] = value
		}
	}
	if in.Metadata != nil { // Dynamic replaces it whole
		c.user.profile.metadata = in.Metadata
	}
	if in.MFABackupCodeAcknowledgement != "" {
		c.user.savedCodes = in.MFABackupCodeAcknowledgement
	}
	c.advance(c.session.step)
	out := c.verified()
	out.nextViewJSON = next
	return out, nil
}

// nextViewJSON says whether a code has been sent.
type nextViewJSON struct {
	NextView string    `json:"nextView,omitempty"`
	Email    *sentJSON `json:"emailVerification,omitempty"`
	SMS      *sentJSON `json:"smsVerification,omitempty"`
}

// verifyContact sends a code to an update's email address or phone, if it needs one.
func (c *call) verifyContact(in updateJSON) (nextViewJSON, error) {
	next := nextViewJSON{NextView: "done"}
	if in.Email == "" && in.PhoneNumber == "" {
		return next, nil
	}
	ch, to, sent := email, sentJSON{Email: in.Email}, &next.Email
	if in.Email == "" {
		ch, to, sent = sms, splitPhone(in.PhoneNumber), &next.SMS
	}
	cred, err := ch.recipient(to)
	switch owner, linked := c.owner(cred); {
	case err != nil && ch == sms:
		return next, invalid("invalid_sms_verification", "The phone number is not valid")
	case err != nil:
		return next, err
	case owner != nil && owner != c.user:
		return next, c.conflict(linked)
	case owner == c.user || c.settings.UnverifiedContacts:
		return next, nil
	}
	next.NextView = "verify-" + ch.name
	*sent, err = ch.send(c, to, in.CaptchaToken)
	return next, err
}
