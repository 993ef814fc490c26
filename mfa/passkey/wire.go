package passkey

import (
	"encoding/json"

	"github.com/go-webauthn/webauthn/protocol"

	"github.com/stepup-go/stepup/internal/wire"
)

// Dynamic's JSON is standard WebAuthn but for the differences mended here.

type requestOptions struct {
	protocol.PublicKeyCredentialRequestOptions
	// Hints is one string where the standard has a list. It is only advice, and is dropped.
	Hints json.RawMessage `json:"hints"`
}

// standard adds the type that Dynamic leaves off each allowed credential.
func (o requestOptions) standard() protocol.PublicKeyCredentialRequestOptions {
	for i := range o.AllowedCredentials {
		o.AllowedCredentials[i].Type = protocol.PublicKeyCredentialType
	}
	return o.PublicKeyCredentialRequestOptions
}

// credential has clientExtensionResults even when it is empty, as Dynamic requires.
type credential struct {
	ID         string                                         `json:"id"`
	RawID      protocol.URLEncodedBase64                      `json:"rawId"`
	Type       string                                         `json:"type"`
	Attachment string                                         `json:"authenticatorAttachment,omitempty"`
	Extensions protocol.AuthenticationExtensionsClientOutputs `json:"clientExtensionResults"`
}

func credentialOf(c protocol.PublicKeyCredential) credential {
	return credential{c.ID, c.RawID, c.Type, c.AuthenticatorAttachment, c.ClientExtensionResults}
}

type assertion struct {
	wire.Scoped
	credential
	Response protocol.AuthenticatorAssertionResponse `json:"response"`
}

type registration struct {
	credential
	Response attestation `json:"response"`
}

type attestation struct {
	ClientData        protocol.URLEncodedBase64 `json:"clientDataJson"` // not clientDataJSON
	AttestationObject protocol.URLEncodedBase64 `json:"attestationObject"`
	Transports        []string                  `json:"transports,omitempty"`
	PublicKey         protocol.URLEncodedBase64 `json:"publicKey,omitempty"`
}

func registrationOf(made protocol.CredentialCreationResponse) registration {
	r := made.AttestationResponse
	return registration{credentialOf(made.PublicKeyCredential), attestation{r.ClientDataJSON, r.AttestationObject, r.Transports, r.PublicKey}}
}
