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
	ID         string                     `json:"id"`
	RawID      protocol.URLEncodedBase64  `json:"rawId"`
	Type       protocol.CredentialType    `json:"type"`
	Attachment string                     `json:"authenticatorAttachment,omitempty"`
	Extensions map[string]json.RawMessage `json:"clientExtensionResults"`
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
