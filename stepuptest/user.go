package stepuptest

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/stepuptest/internal/wholekey"
)

// User is an account in the sandbox. Its Add methods set it up without a proof.
type User struct {
	ID       string
	Email    string // of its first credential, if that is an email address
	WalletID string // its embedded EVM wallet, to export and to sign with

	server      *Server
	wallet      *Wallet
	profile     profile
	credentials []*credential
	devices     []*totpDevice
	passkeys    []*registeredKey
	recovery    []string
	deviceKeys  []string
	wrongCodes  lockout
	savedCodes  string // mfaBackupCodeAcknowledgement
}

// NewUser makes a user with an email address, an embedded wallet and no MFA.
func (s *Server) NewUser() (u *User) {
	s.locked(func() {
		u = s.addUser(emailCredential(fmt.Sprintf("user%d+dynamic_test@example.com", len(s.users)+1)))
	})
	return u
}

func (s *state) addUser(first credential) *User {
	u := s.blankUser()
	u.ID, u.Email = newID(), first.Email
	u.profile = profile{map[string]json.RawMessage{}, map[string]json.RawMessage{}}
	u.add(first)
	u.wallet = u.addWallet(stepup.ChainEVM, wholekey.NewEVM())
	u.WalletID = u.wallet.ID
	s.users = append(s.users, u)
	return u
}

// Config returns a configuration with a new session for the user, a SessionKey that
// the session is bound to, and no prompt.
func (u *User) Config() stepup.Config {
	s := u.server
	cfg := s.Config()
	key, publicKey := newP256()
	cfg.SessionKey = key
	s.locked(func() {
		with := u.firstOf(formatExternal)
		if with == nil {
			with = u.credentials[0]
		}
		session := s.newSession(u, with, finished, Origin, s.Now())
		session.publicKey = publicKey
		cfg.Session, _ = s.issue(session, s.Now())
	})
	return cfg
}

// RevokeSessions ends all of the user's sessions.
func (u *User) RevokeSessions() {
	u.server.locked(func() {
		maps.DeleteFunc(u.server.sessions.entries, func(_ string, e entry[*session]) bool { return e.value.user == u })
	})
}

// Add links a credential and returns its id. It reads the fields that go with
// the Kind, which is email, phone, wallet, social or external; any other is
// listed as it is. A user with an external credential counts as signed in by it.
// A wallet that is Embedded is one of Dynamic's own smart-contract wallets, which
// cannot be used as proof and has no key here; [User.AddWallet] makes one that
// has.
func (u *User) Add(c stepup.Credential) (id string) {
	cred := credential{Format: string(c.Kind), SignInEnabled: true}
	switch cred.Format {
	case formatEmail:
		cred = emailCredential(c.Email)
	case formatPhone:
		cred = phoneCredential(c.Country, c.CallingCode, c.Phone)
	case formatWallet:
		cred = walletCredential(string(c.Chain), c.Address)
		if c.Embedded {
			cred.WalletName, cred.WalletProvider, cred.SignInEnabled = "zerodev", "smartContractWallet", false
		}
	case formatSocial:
		cred = socialCredential(c.Provider, c.Username)
	case formatExternal:
		cred = externalCredential(c.Username)
	}
	u.server.locked(func() { id = u.add(cred).ID })
	return id
}

// Answer is a [stepup.CodeFunc] that knows the right code: the last one sent,
// an unused TOTP code, or a recovery code. When the TOTP codes of this period and
// the next are both used, it makes up a code that is good once, for a minute. So
// it never waits, and never moves the clock.
//
// The credential needs only its Kind, and its ID if the user has several of that kind.
func (u *User) Answer(_ context.Context, r stepup.CodeRequest) (code string, err error) {
	s := u.server
	s.locked(func() {
		switch c := u.completed(r.Credential); c.Kind {
		case stepup.KindEmail:
			code = s.lastCode(strings.ToLower(c.Email))
		case stepup.KindPhone:
			code = s.lastCode("+" + c.CallingCode + c.Phone)
		case stepup.KindTOTP:
			if d := u.device(c.ID); d != nil {
				code = d.unusedCode(s.Now())
			}
		case stepup.KindRecoveryCode:
			if codes := u.recoveryCodes(); len(codes) > 0 {
				code = codes[0]
			}
		}
	})
	if code == "" {
		return "", fmt.Errorf("stepuptest: there is no code for %s", r.Credential)
	}
	return code, nil
}

// completed fills in the address or the number of a credential that lacks it.
func (u *User) completed(c stepup.Credential) stepup.Credential {
	for _, own := range u.credentials {
		if c.Email+c.Phone == "" && own.Format == string(c.Kind) && (c.ID == "" || c.ID == own.ID) {
			c.Email, c.CallingCode, c.Phone = own.Email, own.CallingCode, own.Phone
		}
	}
	return c
}

// Format prints who the user is, and none of their secrets.
func (u *User) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "stepuptest.User{%s}", u.ID) }
