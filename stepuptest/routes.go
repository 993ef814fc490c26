package stepuptest

import (
	"net/http"
	"slices"
	"strings"

	"github.com/stepup-go/stepup/internal/loopback"
)

const (
	apiPath = "/api/v0"
	// backupPath stands for the backup host.
	backupPath = "/backup" + apiPath
)

// access is who may call a route.
type access int

const (
	anyone     access = iota
	signingIn         // any session, even one that still wants MFA
	enrolment         // a finished session, or one that waits for its first factor
	onboarding        // a session that is past MFA, finished or not
	signedIn          // a finished session
	restoring         // a finished session that its key has signed, at the backup host
	app               // an API token
	delegation        // an API token and a wallet's API key
)

// byApp reports whether the route is under /environments, and not /sdk.
func (a access) byApp() bool { return a == app || a == delegation }

type route struct {
	pattern string // as for http.ServeMux, relative to the environment
	access  access
	scope   string // the gate, if the route always has one; any one of its words will do
	handle  func(*call) (any, error)
}

var routes = []route{
	{"GET .well-known/jwks", anyone, "", (*call).jwks},
	{"GET settings", anyone, "", (*call).projectSettings},
	{"GET nonce", anyone, "", (*call).nonce},
	{"GET nonces", anyone, "", (*call).nonceBatch},
	{"POST refresh", signedIn, "", (*call).refresh},
	{"POST revoke", signingIn, "", (*call).revoke},
	{"POST deviceRegistration", anyone, "", (*call).registerDevice},
	{"POST stepUp/check", signedIn, "", (*call).check},

	{"GET users", signingIn, "", (*call).getUser},
	{"PUT users", onboarding, "", (*call).updateUser},
	{"POST verify/unlink", signedIn, scopeUnlink, (*call).unlink},

	// The verify routes gate themselves, since they do so only when they link.
	{"POST emailVerifications/create", anyone, "", email.create},
	{"POST emailVerifications/retry", anyone, "", email.retry},
	{"POST emailVerifications/signin", anyone, "", email.signIn},
	{"POST emailVerifications/verify", onboarding, "", email.verify},
	{"POST smsVerifications/create", anyone, "", sms.create},
	{"POST smsVerifications/retry", anyone, "", sms.retry},
	{"POST smsVerifications/signin", anyone, "", sms.signIn},
	{"POST smsVerifications/verify", onboarding, "", sms.verify},
	{"POST wallets/signin", anyone, "", (*call).walletSignIn},
	{"POST wallets/verify", signedIn, "", (*call).walletVerify},
	{"POST verify/link", signedIn, scopeLink, (*call).walletLink},
	{"POST providers/{provider}/initAuth", anyone, "", (*call).initAuth},
	{"POST providers/{provider}/oauthResult", anyone, "", (*call).oauthResult},
	{"POST providers/{provider}/signIn", anyone, "", (*call).socialSignIn},
	{"POST providers/{provider}/verify", signedIn, "", (*call).socialVerify},
	{"POST externalAuth/signin", anyone, "", (*call).externalSignIn},
	{"POST externalAuth/verify", signedIn, "", (*call).externalVerify},

	{"GET users/mfa", signingIn, "", (*call).listDevices},
	{"GET users/mfa/methods", signingIn, "", (*call).listFactors},
	{"GET users/mfa/register/totp", enrolment, scopeLink, (*call).registerTOTP},
	{"POST users/mfa/auth/totp", signingIn, "", (*call).proveTOTP},
	{"POST users/mfa/auth/recovery", signingIn, "", (*call).proveRecovery},
	{"GET users/mfa/recovery", onboarding, "", (*call).readRecovery},
	{"POST users/mfa/recovery", onboarding, "", (*call).renewRecovery},
	{"DELETE users/mfa/{id}", signedIn, scopeUnlink, (*call).deleteDevice},
	{"GET users/passkeys", signingIn, "", (*call).listPasskeys},
	{"GET users/passkeys/register", enrolment, "", (*call).beginRegistration},
	{"POST users/passkeys/register", enrolment, scopeLink, (*call).finishRegistration},
	{"GET users/passkeys/authenticate", signingIn, "", (*call).beginAssertion},
	{"POST users/mfa/auth/passkey", signingIn, "", (*call).provePasskey},
	{"DELETE users/passkeys", signedIn, scopeUnlink, (*call).deletePasskey},

	{"POST waas/{wallet}/privateKey/export", signedIn, scopeExport, (*call).export},
	{"POST waas/{wallet}/signMessage", signedIn, scopeSign, (*call).sign},
	{"GET waas/keyShares/backup/token", signedIn, "", (*call).backupToken},
	{"POST waas/{wallet}/keyShares/recover", restoring, scopeRestore, (*call).recoverShares},
	{"DELETE waas/{wallet}/delegatedAccess", app, "", (*call).revokeDelegation},
	{"GET waas/{wallet}", app, "", (*call).getWallet},
	{"POST waas/{wallet}/delegatedAccess/signMessage", delegation, scopeSign, (*call).sign},

	// These have their gates and nothing behind them.
	{"POST users/mfa/totp", signedIn, scopeLink, unmodelled},
	{"POST users/mfa/passkey", signedIn, scopeLink, unmodelled},
	{"POST users/mfa/register/totp", signedIn, scopeLink, unmodelled},
	{"POST users/mfa/register/passkey", signedIn, scopeLink, unmodelled},
	{"POST businessAccounts/linkWallet", signedIn, "business_account:link_wallet", unmodelled},
	{"POST businessAccounts/{id}/members", signedIn, "business_account:member:add", unmodelled},
	{"DELETE businessAccounts/{id}/members/{user}", signedIn, "business_account:member:remove", unmodelled},
	{"PATCH businessAccounts/{id}/members/{user}", signedIn, "business_account:member:role:update", unmodelled},
	{"POST businessAccounts/{id}/transferOwnership", signedIn, "business_account:transfer_ownership", unmodelled},
	{"DELETE businessAccounts/{id}/wallets/{wallet}", signedIn, "business_account:wallet:remove", unmodelled},
	{"POST businessAccounts/{id}/wallets/{wallet}/signers", signedIn, "business_account:signer:add", unmodelled},
	{"DELETE businessAccounts/{id}/wallets/{wallet}/signers/{signer}", signedIn, "business_account:signer:remove", unmodelled},
	{"PUT businessAccounts/{id}/governance", signedIn, "business_account:governance:update", unmodelled},
	{"POST businessAccounts/{id}/roles", signedIn, "business_account:role:define", unmodelled},
	{"DELETE businessAccounts/{id}/roles/{role}", signedIn, "business_account:role:delete", unmodelled},
	{"POST businessAccounts/{id}/proposals/{proposal}/approvals", signedIn, "business_account:proposal:approve", unmodelled},
	{"POST businessAccounts/{id}/proposals/{proposal}/veto", signedIn, "business_account:proposal:veto", unmodelled},
	{"DELETE users", signedIn, "user:delete", unmodelled},
	{"POST waas/{wallet}/refresh", signedIn, "wallet:delegate wallet:refresh", unmodelled},
	{"POST waas/{wallet}/reshare", signedIn, "wallet:delegate wallet:reshare", unmodelled},
	{"POST waas/{wallet}/aleo/signRequest", signedIn, scopeSign, unmodelled},
	{"POST waas/{wallet}/aleo/viewKey/export", signedIn, scopeExport, unmodelled},
}

func unmodelled(*call) (any, error) {
	return nil, refuse(http.StatusNotImplemented, "", "The request passed its gate, but the sandbox does not model this route")
}

func (s *Server) handler() http.Handler {
	sdk, server := apiPath+"/sdk/"+s.EnvironmentID+"/", apiPath+"/environments/"+s.EnvironmentID+"/"
	mux := http.NewServeMux()
	mount := func(pattern, prefix string, r route) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, req *http.Request) {
			s.serveAPI(w, req, r, req.Method+" "+strings.TrimPrefix(req.URL.Path, prefix))
		})
	}
	for _, r := range routes {
		method, path, _ := strings.Cut(r.pattern, " ")
		prefix := sdk
		if r.access.byApp() {
			prefix = server
		} else if r.access == restoring {
			prefix = backupPath + "/sdk/" + s.EnvironmentID + "/"
		}
		mount(method+" "+prefix+path, prefix, r)
	}
	mount("/", sdk, route{handle: func(*call) (any, error) {
		return nil, refuse(http.StatusNotFound, "", "No such environment or route")
	}})
	mux.HandleFunc("GET /provider/{provider}/authorize", s.serveProvider)
	return loopback.AllowCORS(func(origin string) (listed bool) {
		s.locked(func() { listed = slices.Contains(s.settings.Origins, origin) })
		return listed || loopback.IsOrigin(origin)
	}, mux)
}
