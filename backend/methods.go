package backend

import (
	"slices"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/reauth"
)

// methods are the proofs that a page can answer. None has a callback, because
// every answer arrives in a request.
type methods []stepup.Method

func newMethods(redirectURL string) methods {
	m := methods{
		reauth.Email(nil), reauth.SMS(nil), reauth.Wallet(),
		mfa.TOTP(nil), mfa.RecoveryCode(nil), passkey.Method(nil),
	}
	if redirectURL != "" {
		m = append(m, reauth.Social(reauth.SocialConfig{RedirectURL: redirectURL}))
	}
	return m
}

// find returns nil if a page cannot prove cred.
func (ms methods) find(cred stepup.Credential) stepup.Method {
	if i := slices.IndexFunc(ms, func(m stepup.Method) bool { return m.Accepts(cred) }); i >= 0 {
		return ms[i]
	}
	return nil
}

// identity cleans a credential that is to be linked. It keeps only the fields that
// go with the kind, since the whole of cred may have come from the page.
func (ms methods) identity(cred stepup.Credential) (stepup.Identity, error) {
	var clean stepup.Credential
	switch cred.Kind {
	case stepup.KindEmail:
		clean = reauth.EmailIdentity(cred.Email, nil).Credential
	case stepup.KindPhone:
		phone := reauth.Phone{Country: cred.Country, CallingCode: cred.CallingCode, Number: cred.Phone}
		return reauth.PhoneIdentity(phone, nil), nil // its method reports an ambiguous number
	case stepup.KindSocial:
		clean = reauth.SocialIdentity(cred.Provider, reauth.SocialConfig{}).Credential
	case stepup.KindWallet:
		clean = stepup.Credential{Kind: cred.Kind, Chain: cred.Chain, Address: text.Trim(cred.Address)}
	case stepup.KindPasskey:
		clean = stepup.Credential{Kind: cred.Kind}
	}
	method := ms.find(clean)
	if method == nil {
		return stepup.Identity{}, errs.Invalid("backend: a page can link an email address, a phone, " +
			"a passkey, a wallet on a known chain or, with Config.RedirectURL, a social account")
	}
	return stepup.Identity{Credential: clean, Method: method}, nil
}
