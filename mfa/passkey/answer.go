package passkey

import (
	"encoding/json"
	"slices"

	"github.com/go-webauthn/webauthn/protocol"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

const maxAnswer = 64 << 10

var errAnswer = errs.Invalid("passkey: the answer is not the JSON of a WebAuthn credential")

// answer is a credential as a page sends it. Pages that serialize it by hand, and
// password managers, depart from the standard JSON in ways that lose nothing.
type answer struct {
	ID         binary                     `json:"id"`
	RawID      binary                     `json:"rawId"`
	Attachment string                     `json:"authenticatorAttachment"`
	Extensions map[string]json.RawMessage `json:"clientExtensionResults"`
	Response   struct {
		ClientData binary `json:"clientDataJSON"`

		AuthenticatorData binary `json:"authenticatorData"`
		Signature         binary `json:"signature"`
		UserHandle        binary `json:"userHandle"`

		AttestationObject binary   `json:"attestationObject"`
		PublicKey         binary   `json:"publicKey"`
		Transports        []string `json:"transports"`
	} `json:"response"`
}

// binary is bytes in either base64 alphabet, or as a list of numbers.
type binary []byte

func (b *binary) UnmarshalJSON(data []byte) (err error) {
	var encoded string
	switch {
	case string(data) == "{}": // what JSON.stringify makes of an ArrayBuffer
	case json.Unmarshal(data, &encoded) == nil:
		*b, err = text.Base64(encoded)
	default:
		err = json.Unmarshal(data, (*[]byte)(b))
	}
	return err
}

func readAnswer(sent string) (answer, error) {
	var a answer
	if len(sent) > maxAnswer {
		return a, errs.Invalid("passkey: the answer is over the limit of 64 KiB")
	}
	if json.Unmarshal(unquoteJSON(sent), &a) != nil {
		return a, errAnswer
	}
	if len(a.RawID) == 0 {
		a.RawID = a.ID
	}
	return a, nil
}

// unquoteJSON returns JSON that was put in quotes, or encoded a second time.
func unquoteJSON(s string) []byte {
	var inner string
	if json.Unmarshal([]byte(text.Trim(s)), &inner) == nil {
		s = inner
	}
	return []byte(text.Unquote(s))
}

// assertion returns the body that proves a passkey. The options are those that the page was given.
func (a answer) assertion(options string) (assertion, error) {
	r := a.Response
	if anyEmpty(a.RawID, r.ClientData, r.AuthenticatorData, r.Signature) {
		return assertion{}, errAnswer
	}
	return assertion{credential: a.credential(options), Response: protocol.AuthenticatorAssertionResponse{
		AuthenticatorResponse: protocol.AuthenticatorResponse{ClientDataJSON: []byte(r.ClientData)},
		AuthenticatorData:     []byte(r.AuthenticatorData), Signature: []byte(r.Signature), UserHandle: []byte(r.UserHandle),
	}}, nil
}

// registration is like assertion, for a new passkey.
func (a answer) registration(options string) (registration, error) {
	r := a.Response
	if anyEmpty(a.RawID, r.ClientData, r.AttestationObject) {
		return registration{}, errAnswer
	}
	return registration{a.credential(options), attestation{
		ClientData: []byte(r.ClientData), AttestationObject: []byte(r.AttestationObject), PublicKey: []byte(r.PublicKey),
		Transports: slices.DeleteFunc(r.Transports, func(t string) bool { return !slices.Contains(transports, t) }),
	}}, nil
}

func anyEmpty(fields ...binary) bool {
	return slices.ContainsFunc(fields, func(b binary) bool { return len(b) == 0 })
}

// These are the values that Dynamic's API has a name for. Others are left out.
var (
	attachments = []string{"platform", "cross-platform"}
	transports  = []string{"usb", "nfc", "ble", "internal", "hybrid", "cable", "smart-card"}
	extensions  = []string{"appid", "credProps", "hmacCreateSecret"}
)

// credential keeps only the extension outputs that the options asked for. A
// server may refuse any other, and some, such as prf, hold secrets.
func (a answer) credential(options string) credential {
	id := protocol.URLEncodedBase64(a.RawID)
	c := credential{ID: id.String(), RawID: id, Type: protocol.PublicKeyCredentialType, Extensions: map[string]json.RawMessage{}}
	if slices.Contains(attachments, a.Attachment) {
		c.Attachment = a.Attachment
	}
	var asked struct {
		Extensions map[string]json.RawMessage `json:"extensions"`
	}
	_ = json.Unmarshal([]byte(options), &asked) // Begin wrote them
	for _, name := range extensions {
		if asked.Extensions[name] != nil && a.Extensions[name] != nil {
			c.Extensions[name] = a.Extensions[name]
		}
	}
	return c
}
