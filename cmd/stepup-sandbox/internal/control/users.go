package control

import (
	"cmp"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/stepuptest"
)

// users makes users.
type users struct {
	server *stepuptest.Server
	known  *directory
}

type userOptions struct {
	TOTP        bool
	Passkey     bool
	Origin      string // the passkey's
	Credentials []stepup.Credential
}

type userJSON struct {
	ID       string `json:"id"`
	Email    string `json:"email"`
	WalletID string `json:"walletId"`
	sessionJSON

	TOTP        *totpJSON    `json:"totp,omitempty"`
	Passkey     *passkeyJSON `json:"passkey,omitempty"`
	Credentials []idJSON     `json:"credentials,omitempty"`
}

func (r users) create(_ *http.Request, in userOptions) (out userJSON, err error) {
	// A request that fails must leave no address or number taken.
	for _, c := range in.Credentials {
		if err := checkCredential(c); err != nil {
			return out, err
		}
	}
	u := r.server.NewUser()
	if in.Passkey {
		if out.Passkey, err = addPasskey(u, passkeyOptions{in.Origin}); err != nil {
			return out, err
		}
	}
	if in.TOTP {
		out.TOTP, _ = addTOTP(u, empty{})
	}
	for _, c := range in.Credentials {
		out.Credentials = append(out.Credentials, idJSON{u.Add(c)})
	}
	r.known.addUser(u)
	out.ID, out.Email, out.WalletID = u.ID, u.Email, u.WalletID
	out.sessionJSON, err = newSession(u, empty{})
	return out, err
}

type idJSON struct {
	ID string `json:"id"`
}

func checkCredential(c stepup.Credential) error {
	var names string
	var values []string
	switch c.Kind {
	case stepup.KindEmail:
		names, values = "email", []string{c.Email}
	case stepup.KindPhone:
		names, values = "callingCode and phone", []string{c.CallingCode, c.Phone}
	case stepup.KindWallet:
		names, values = "chain and address", []string{string(c.Chain), c.Address}
	case stepup.KindSocial:
		names, values = "provider and username", []string{c.Provider, c.Username}
	case stepup.KindExternal:
		names, values = "username", []string{c.Username}
	default:
		return fmt.Errorf("the kind %q is not email, phoneNumber, blockchain, oauth or externalUser", c.Kind)
	}
	if slices.Contains(values, "") {
		return fmt.Errorf("a credential of the kind %s needs %s", c.Kind, names)
	}
	return nil
}

func addCredential(u *stepuptest.User, c stepup.Credential) (idJSON, error) {
	if err := checkCredential(c); err != nil {
		return idJSON{}, err
	}
	return idJSON{u.Add(c)}, nil
}

type totpJSON struct {
	ID     string `json:"id"`
	Secret string `json:"secret"`
}

func addTOTP(u *stepuptest.User, _ empty) (*totpJSON, error) {
	id, secret := u.AddTOTP()
	return &totpJSON{id, secret}, nil
}

type passkeyOptions struct{ Origin string }

// passkeyJSON has the fields that a browser's virtual authenticator takes.
type passkeyJSON struct {
	ID             string `json:"id"`
	CredentialID   []byte `json:"credentialId"`
	RPID           string `json:"rpId"`
	UserHandle     []byte `json:"userHandle"`
	PrivateKey     []byte `json:"privateKey"` // PKCS #8
	SignCount      int    `json:"signCount"`
	IsResident     bool   `json:"isResidentCredential"`
	BackupEligible bool   `json:"backupEligibility"`
}

func addPasskey(u *stepuptest.User, in passkeyOptions) (*passkeyJSON, error) {
	id, auth, err := u.AddPasskey(cmp.Or(in.Origin, stepuptest.Origin))
	if err != nil {
		return nil, err
	}
	return describePasskey(id, auth)
}

func describePasskey(id string, auth *passkey.Software) (*passkeyJSON, error) {
	var file struct {
		Passkeys [1]struct {
			ID, UserHandle, PrivateKey []byte
			RPID                       string
		}
	}
	data, err := auth.Save()
	if err == nil {
		err = json.Unmarshal(data, &file)
	}
	if err != nil {
		return nil, err
	}
	saved := file.Passkeys[0]
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), saved.PrivateKey)
	if err != nil {
		return nil, err
	}
	pkcs8, err := x509.MarshalPKCS8PrivateKey(key)
	return &passkeyJSON{
		ID: id, CredentialID: saved.ID, RPID: saved.RPID, UserHandle: saved.UserHandle,
		PrivateKey: pkcs8, BackupEligible: true,
	}, err
}

type sessionJSON struct {
	Session    string `json:"session"`
	SessionKey []byte `json:"sessionKey"` // PKCS #8
}

func newSession(u *stepuptest.User, _ empty) (sessionJSON, error) {
	cfg := u.Config()
	key, err := x509.MarshalPKCS8PrivateKey(cfg.SessionKey)
	return sessionJSON{cfg.Session, key}, err
}

func revokeSessions(u *stepuptest.User, _ empty) (empty, error) {
	u.RevokeSessions()
	return empty{}, nil
}

type codeJSON struct {
	Code string `json:"code"`
}

func answer(u *stepuptest.User, c stepup.Credential) (codeJSON, error) {
	code, err := u.Answer(context.Background(), stepup.CodeRequest{Credential: c})
	return codeJSON{code}, err
}
