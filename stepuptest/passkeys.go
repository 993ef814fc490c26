package stepuptest

import (
	"bytes"
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"time"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/stepup-go/stepup/mfa/passkey"
)

const ceremonyLife = 5 * time.Minute

type registeredKey struct {
	ID           string                    `json:"id"`
	CredentialID protocol.URLEncodedBase64 `json:"credentialId"`
	CreatedAt    time.Time                 `json:"createdAt"`

	credential webauthn.Credential
}

// ceremony is a WebAuthn challenge that has been handed out.
type ceremony struct {
	party *webauthn.WebAuthn
	data  *webauthn.SessionData
}

// holder is a user as go-webauthn sees one.
type holder struct{ *User }

func (h holder) WebAuthnID() []byte          { return []byte(h.ID) }
func (h holder) WebAuthnName() string        { return h.credentials[0].PublicIdentifier }
func (h holder) WebAuthnDisplayName() string { return h.WebAuthnName() }

func (h holder) WebAuthnCredentials() (all []webauthn.Credential) {
	for _, p := range h.passkeys {
		all = append(all, p.credential)
	}
	return all
}

func errPasskey(err error) error { return invalid("mfa_invalid_request", "Passkey: "+err.Error()) }

// mayUsePasskeys is false where a passkey only signs in and a real factor outranks it.
func (u *User) mayUsePasskeys() bool { return !u.server.settings.SignInPasskeys || !u.hasMFA() }

// AddPasskey registers a passkey for the app at origin, which for a client of
// [User.Config] is [Origin]. It returns the passkey's id, and the authenticator
// that holds it, for passkey.Method. The user gets recovery codes too.
func (u *User) AddPasskey(origin string) (id string, auth *passkey.Software, err error) {
	party, err := relyingParty(origin)
	if err == nil {
		auth = new(passkey.Software)
		u.server.locked(func() { id, err = u.enrol(party, auth) })
	}
	if err != nil {
		return "", nil, badInput("no passkey can be made for the origin %q: %v", origin, err)
	}
	return id, auth, nil
}

// enrol runs both sides of a registration.
func (u *User) enrol(party *webauthn.WebAuthn, auth *passkey.Software) (id string, err error) {
	creation, data, err := party.BeginRegistration(holder{u})
	if err != nil {
		return "", err
	}
	creation.Response.Origin = party.Config.RPOrigins[0]
	response, err := auth.Create(context.Background(), creation.Response)
	if err != nil {
		return "", err
	}
	parsed, err := response.Parse()
	if err != nil {
		return "", err
	}
	return u.register(ceremony{party, data}, parsed, u.server.Now())
}

// register checks a new passkey against its ceremony, and adds it.
func (u *User) register(began ceremony, parsed *protocol.ParsedCredentialCreationData, now time.Time) (string, error) {
	made, err := began.party.CreateCredential(holder{u}, *began.data, parsed)
	if err != nil {
		return "", errPasskey(err)
	}
	key := &registeredKey{newID(), made.ID, now.UTC(), *made}
	u.passkeys = append(u.passkeys, key)
	u.ensureRecovery()
	return key.ID, nil
}

// relyingParty is the app at an origin.
func relyingParty(origin string) (*webauthn.WebAuthn, error) {
	parsed, err := url.Parse(origin)
	if err != nil || parsed.Host == "" {
		return nil, invalid("mfa_invalid_request", "A passkey needs the Origin header")
	}
	party, err := webauthn.New(&webauthn.Config{
		RPID: parsed.Hostname(), RPDisplayName: "Sandbox", RPOrigins: []string{origin},
		AttestationPreference: protocol.PreferNoAttestation,
		AuthenticatorSelection: protocol.AuthenticatorSelection{
			ResidentKey: protocol.ResidentKeyRequirementPreferred, UserVerification: protocol.VerificationRequired,
		},
	})
	if err != nil {
		return nil, errPasskey(err)
	}
	return party, nil
}

func (c *call) takeCeremony(clientData protocol.CollectedClientData) (ceremony, error) {
	found, ok := c.ceremonies.take(clientData.Challenge, c.now)
	if !ok {
		return found, invalid("invalid_verification", "The challenge has expired or been used")
	}
	return found, nil
}

func (c *call) beginRegistration() (any, error) {
	party, err := relyingParty(c.origin())
	if err != nil {
		return nil, err
	}
	creation, data, err := party.BeginRegistration(holder{c.user})
	if err != nil {
		return nil, errPasskey(err)
	}
	c.ceremonies.put(data.Challenge, ceremony{party, data}, c.now, ceremonyLife)
	return struct {
		protocol.PublicKeyCredentialCreationOptions
		Exclude []protocol.CredentialDescriptor `json:"excludeCredentials"` // required, even if empty
	}{creation.Response, append([]protocol.CredentialDescriptor{}, webauthn.Credentials(holder{c.user}.WebAuthnCredentials()).CredentialDescriptors()...)}, nil
}

// checkPasskeyBody demands two fields by their exact names, as Dynamic does.
// encoding/json would accept them in another case, or missing.
func (c *call) checkPasskeyBody(clientDataField string) error {
	var in struct {
		Response               map[string]json.RawMessage
		ClientExtensionResults json.RawMessage
	}
	if c.decode(&in) != nil || in.Response[clientDataField] == nil || in.ClientExtensionResults == nil {
		return invalid("mfa_invalid_request", "clientExtensionResults and response."+clientDataField+" are required")
	}
	return nil
}

func (c *call) finishRegistration() (any, error) {
	if err := c.checkPasskeyBody("clientDataJson"); err != nil {
		return nil, err
	}
	parsed, err := protocol.ParseCredentialCreationResponseBytes(c.body)
	if err != nil {
		return nil, errPasskey(err)
	}
	began, err := c.takeCeremony(parsed.Response.CollectedClientData)
	if err != nil {
		return nil, err
	}
	if _, err := c.user.register(began, parsed, c.now); err != nil {
		return nil, err
	}
	c.passMFA()
	return c.verified(), nil
}

func (c *call) beginAssertion() (any, error) {
	party, err := relyingParty(c.origin())
	if err != nil {
		return nil, err
	}
	assertion, data, err := party.BeginLogin(holder{c.user})
	if err != nil {
		return nil, invalid("passkey_not_found", "The user has no passkey")
	}
	c.ceremonies.put(data.Challenge, ceremony{party, data}, c.now, ceremonyLife)
	type untyped struct {
		ID protocol.URLEncodedBase64 `json:"id"`
	}
	out := struct {
		protocol.PublicKeyCredentialRequestOptions
		Allow []untyped `json:"allowCredentials"` // Dynamic leaves out the type
	}{PublicKeyCredentialRequestOptions: assertion.Response}
	for _, p := range c.user.passkeys {
		out.Allow = append(out.Allow, untyped{p.CredentialID})
	}
	return out, nil
}

func (c *call) provePasskey() (any, error) {
	if !c.user.mayUsePasskeys() {
		return nil, refuse(http.StatusForbidden, "", "A user with MFA must verify with MFA")
	}
	return c.proveFactor(func(factorJSON) error {
		if err := c.checkPasskeyBody("clientDataJSON"); err != nil {
			return err
		}
		parsed, err := protocol.ParseCredentialRequestResponseBytes(c.body)
		if err != nil {
			return errPasskey(err)
		}
		began, err := c.takeCeremony(parsed.Response.CollectedClientData)
		if err != nil {
			return err
		}
		used, err := began.party.ValidateLogin(holder{c.user}, *began.data, parsed)
		if err != nil {
			return errPasskey(err)
		}
		if used.Authenticator.CloneWarning {
			return invalid("mfa_invalid_request", "The passkey's counter did not rise")
		}
		for _, p := range c.user.passkeys {
			if bytes.Equal(p.CredentialID, used.ID) {
				p.credential = *used
			}
		}
		return nil
	})
}

func (c *call) listPasskeys() (any, error) {
	return struct {
		Passkeys []*registeredKey `json:"passkeys"`
		Count    int              `json:"count"`
	}{append([]*registeredKey{}, c.user.passkeys...), len(c.user.passkeys)}, nil
}

func (c *call) deletePasskey() (any, error) {
	var in struct{ PasskeyID string }
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	return deleteFactor(c.user, &c.user.passkeys, func(p *registeredKey) bool { return p.ID == in.PasskeyID })
}
