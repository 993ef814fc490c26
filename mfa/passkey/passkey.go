// Package passkey proves and registers passkeys, through WebAuthn. A person's
// passkey is in their browser, so a server relays it with a split proof.
// [Software] holds passkeys for bots and tests.
package passkey

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/go-webauthn/webauthn/protocol"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/wire"
)

// Authenticator holds passkeys: a browser that the app relays to, a security
// key, or [Software]. Options and responses marshal as standard WebAuthn JSON.
// The options' Origin, which does not marshal, is the client's.
type Authenticator interface {
	Create(context.Context, protocol.PublicKeyCredentialCreationOptions) (*protocol.CredentialCreationResponse, error)
	Get(context.Context, protocol.PublicKeyCredentialRequestOptions) (*protocol.CredentialAssertionResponse, error)
}

// Method proves a passkey that auth holds.
//
// For a split proof auth may be nil. [stepup.Pending.Data] is then the argument
// of PublicKeyCredential.parseRequestOptionsFromJSON in the page, and the answer
// is the JSON of the credential that the browser returns, in at most 64 KiB. Its
// binary fields may be in either base64 alphabet. Extension outputs that the
// options did not ask for are dropped.
func Method(auth Authenticator) stepup.Method { return method{auth} }

// Identity is a new passkey in auth, for [stepup.Client.Link] to register. With
// BeginLink auth may be nil, and the page uses parseCreationOptionsFromJSON.
func Identity(auth Authenticator) stepup.Identity {
	return stepup.Identity{Credential: stepup.Credential{Kind: stepup.KindPasskey}, Method: method{auth}}
}

const registerPath = "users/passkeys/register"

type method struct{ auth Authenticator }

func (method) String() string                   { return "passkey" }
func (method) Accepts(c stepup.Credential) bool { return c.Kind == stepup.KindPasskey }

func (m method) Validate(p *stepup.Proof) error {
	switch software, isSoftware := m.auth.(*Software); {
	case !p.Blocking:
	case m.auth == nil, isSoftware && software == nil:
		return errs.Invalid("passkey: the method has no Authenticator, so it serves only split proofs: give it one")
	case isSoftware && p.Origin == "":
		return errNoOrigin
	}
	return nil
}

func (m method) Begin(ctx context.Context, p *stepup.Proof) error {
	if err := m.Validate(p); err != nil {
		return err
	}
	var options any
	var challenge []byte
	if p.Purpose == stepup.PurposeLink {
		var creation protocol.PublicKeyCredentialCreationOptions
		if err := p.Call(ctx, http.MethodGet, registerPath, nil, &creation); err != nil {
			return err
		}
		options, challenge = creation, creation.Challenge
	} else {
		var request requestOptions
		if err := p.Call(ctx, http.MethodGet, "users/passkeys/authenticate", nil, &request); err != nil {
			return err
		}
		options, challenge = request.standard(), request.Challenge
	}
	if len(challenge) == 0 {
		return errors.New("passkey: the server's options have no challenge")
	}
	data, err := json.Marshal(options)
	p.Data = string(data)
	return err
}

func (m method) Ask(ctx context.Context, p *stepup.Proof) (string, error) {
	if p.Purpose == stepup.PurposeLink {
		return relay(ctx, p.Data, protocol.PublicKeyCredentialCreationOptions{Origin: p.Origin}, m.auth.Create)
	}
	return relay(ctx, p.Data, protocol.PublicKeyCredentialRequestOptions{Origin: p.Origin}, m.auth.Get)
}

// relay does with an Authenticator what a page does in a split proof.
func relay[O, R any](ctx context.Context, data string, options O, ceremony func(context.Context, O) (R, error)) (string, error) {
	if err := json.Unmarshal([]byte(data), &options); err != nil {
		return "", fmt.Errorf("passkey: reading the options: %w", err)
	}
	response, err := guard.Go(ctx, "passkey: the Authenticator", func() (R, error) { return ceremony(ctx, options) })
	if err != nil {
		return "", err
	}
	answer, err := json.Marshal(response)
	return string(answer), err
}

func (method) Finish(ctx context.Context, p *stepup.Proof, answer string) error {
	got, err := readAnswer(answer)
	switch {
	case err != nil:
		return err
	case p.Purpose == stepup.PurposeLink:
		return register(ctx, p, got)
	}
	body, err := got.assertion(p.Data)
	if err != nil {
		return err
	}
	body.Scoped = wire.Request(p.Scopes)
	return p.Submit(ctx, "users/mfa/auth/passkey", body)
}

func register(ctx context.Context, p *stepup.Proof, got answer) error {
	made, err := got.registration(p.Data)
	if err != nil {
		return err
	}
	if err := p.Submit(ctx, registerPath, made); err != nil {
		return err
	}
	// The passkey is registered. Not learning Dynamic's id for it is no failure.
	var listed wire.Factors
	_ = p.Call(ctx, http.MethodGet, "users/passkeys", nil, &listed)
	for _, passkey := range listed.Passkeys {
		if passkey.CredentialID == made.ID {
			p.Credential.ID, p.Credential.Alias = passkey.ID, passkey.Alias
		}
	}
	return nil
}
