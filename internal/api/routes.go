package api

import "strings"

// Route is all that the client knows about one of Dynamic's routes. A route that is
// not in the table gets the zero Route: it has no gate and no traits.
type Route struct {
	Area Area
	// Pattern is the method and the path. In the path, * stands for one segment.
	Pattern string
	Traits  Trait
	Gate
}

// Gate is the step-up that a route needs. It is zero for a route that needs none.
type Gate struct {
	Scope string
	// Action tells a person what the route does. The ids in the path follow it.
	Action string
	// OtherScope is a second scope that the route may need instead.
	OtherScope string
	// Volatile is a field of the body that differs when the same call is repeated.
	Volatile string
}

// Trait is a set of facts about a route.
type Trait uint16

const (
	// Uncertain marks a gate that only some environments have, or whose scope is
	// inferred from its name. The request is sent first, and steps up if Dynamic asks.
	Uncertain Trait = 1 << iota
	// AlsoProves marks a route that is a proof if its body has requestedScopes.
	// Without them it links a credential, and only then is it gated.
	AlsoProves
	// ChecksSession marks a route that is known to refuse a bad session. Others, such
	// as nonce, answer anyone, so their success says nothing about the session.
	ChecksSession
	// SignsIn marks a route that begins a session, which it binds to the session key.
	SignsIn
	// readOnly marks a POST that changes nothing, and so is retried as a read is.
	readOnly
	// signs marks a route that only takes part in a signature. If its outcome is
	// unknown, no signature was given out.
	signs
	// hasCode marks a route that sends or verifies a code. Its 429 is not waited
	// out: the code would be stale, or the person locked out for longer.
	hasCode
	// signsDevice marks a route on which Dynamic's own client signs a nonce with the
	// device key.
	signsDevice
	// ownLimit marks a route with a rate limit of its own, beside the one for all routes:
	// it sends a code, gives out nonces or signs in. SignsIn implies it.
	ownLimit
)

// Is reports whether the route has any of the traits.
func (r *Route) Is(t Trait) bool { return r.Traits&t != 0 }

const (
	sign     = "wallet:sign"
	export   = "wallet:export"
	link     = "credential:link"
	unlink   = "credential:unlink"
	business = "business_account:"
)

// routes has one row for each route. The first row that matches is taken.
var routes = []Route{
	// Wallets.
	{SDK, "POST waas/*/signMessage", ChecksSession | signs, Gate{Scope: sign, Action: "sign with wallet", Volatile: "roomId"}},
	{Server, "POST waas/*/delegatedAccess/signMessage", signs, Gate{Scope: sign, Action: "sign with delegated wallet"}},
	{SDK, "POST waas/*/privateKey/export", ChecksSession, Gate{Scope: export, Action: "export the private key of wallet", Volatile: "exportId"}},
	{Backup, "POST waas/*/keyShares/recover", Uncertain | readOnly, Gate{Scope: "wallet:restore", Action: "restore the key share of wallet"}},
	{SDK, "POST waas/*/refresh", Uncertain, Gate{Scope: "wallet:delegate", OtherScope: "wallet:refresh", Action: "refresh the key shares of wallet"}},
	{SDK, "POST waas/*/reshare", Uncertain, Gate{Scope: "wallet:delegate", OtherScope: "wallet:reshare", Action: "reshare the key of wallet"}},
	{SDK, "POST waas/*/aleo/signRequest", Uncertain, Gate{Scope: sign, Action: "sign with wallet", Volatile: "roomId"}},
	{SDK, "POST waas/*/aleo/viewKey/export", Uncertain, Gate{Scope: export, Action: "export the view key of wallet", Volatile: "exportId"}},

	// The user and the session.
	{SDK, "GET users", ChecksSession, Gate{}},
	{SDK, "PUT users", Uncertain | hasCode | ownLimit, Gate{Scope: "user:update", Action: "update your profile", Volatile: "captchaToken"}},
	{SDK, "DELETE users", Uncertain, Gate{Scope: "user:delete", Action: "delete your account"}},
	{SDK, "POST stepUp/check", ChecksSession, Gate{}},
	{SDK, "GET nonce", ownLimit, Gate{}},
	{SDK, "GET nonces", ownLimit, Gate{}},
	{SDK, "POST refresh", signsDevice, Gate{}},
	{SDK, "POST deviceRegistration", signsDevice, Gate{}},
	{SDK, "GET deviceRegistrations", signsDevice, Gate{}},
	{SDK, "DELETE deviceRegistrations", signsDevice, Gate{}},
	{SDK, "DELETE deviceRegistrations/*", signsDevice, Gate{}},

	// Sign-ins. Dynamic's client signs no nonce for a wallet's, but the device cannot be
	// known without one.
	{SDK, "POST emailVerifications/signin", SignsIn | hasCode | signsDevice, Gate{}},
	{SDK, "POST smsVerifications/signin", SignsIn | hasCode | signsDevice, Gate{}},
	{SDK, "POST wallets/signin", SignsIn | signsDevice, Gate{}},
	{SDK, "POST providers/*/signIn", SignsIn | signsDevice, Gate{}},
	{SDK, "POST externalAuth/signin", SignsIn | signsDevice, Gate{}},
	{SDK, "POST farcaster/signin", signsDevice | ownLimit, Gate{}},
	{SDK, "POST farcaster/verify", signsDevice, Gate{}},
	{SDK, "POST telegram/verify", signsDevice, Gate{}},
	{SDK, "POST verify", signsDevice | ownLimit, Gate{}},

	// Credentials.
	{SDK, "POST emailVerifications/verify", AlsoProves | hasCode | signsDevice, Gate{Scope: link, Action: "link an email address"}},
	{SDK, "POST emailVerifications/*", hasCode | ownLimit, Gate{}},
	{SDK, "POST smsVerifications/verify", AlsoProves | hasCode | signsDevice, Gate{Scope: link, Action: "link a phone number"}},
	{SDK, "POST smsVerifications/*", hasCode | ownLimit, Gate{}},
	{SDK, "POST wallets/verify", AlsoProves | signsDevice, Gate{Scope: link, Action: "link a wallet"}},
	{SDK, "POST providers/*/verify", AlsoProves, Gate{Scope: link, Action: "link an account at"}},
	{SDK, "POST verify/link", signsDevice, Gate{Scope: link, Action: "link a wallet"}},
	{SDK, "POST verify/merge", signsDevice, Gate{}},
	{SDK, "POST verify/transfer", signsDevice, Gate{}},
	{SDK, "POST verify/unlink", 0, Gate{Scope: unlink, Action: "unlink a credential", Volatile: "primaryWalletId"}},

	// Second factors.
	{SDK, "GET users/mfa/methods", ChecksSession, Gate{}},
	{SDK, "POST users/mfa/auth/*", hasCode, Gate{}},
	{SDK, "GET users/mfa/register/totp", 0, Gate{Scope: link, Action: "add an authenticator app"}},
	{SDK, "POST users/mfa/register/totp", hasCode, Gate{Scope: link, Action: "add an authenticator app"}},
	{SDK, "POST users/mfa/totp", hasCode, Gate{Scope: link, Action: "add an authenticator app"}},
	{SDK, "POST users/passkeys/register", 0, Gate{Scope: link, Action: "add a passkey"}},
	{SDK, "POST users/mfa/register/passkey", 0, Gate{Scope: link, Action: "add a passkey"}},
	{SDK, "POST users/mfa/passkey", 0, Gate{Scope: link, Action: "add a passkey"}},
	{SDK, "DELETE users/passkeys", 0, Gate{Scope: unlink, Action: "delete a passkey"}},
	{SDK, "DELETE users/mfa/*", 0, Gate{Scope: unlink, Action: "delete MFA device"}},

	// Business accounts.
	{SDK, "POST businessAccounts/linkWallet", 0, Gate{Scope: business + "link_wallet", Action: "link a wallet to a business account"}},
	{SDK, "POST businessAccounts/*/members", 0, Gate{Scope: business + "member:add", Action: "add a member to business account"}},
	{SDK, "DELETE businessAccounts/*/members/*", 0, Gate{Scope: business + "member:remove", Action: "remove business account member"}},
	{SDK, "PATCH businessAccounts/*/members/*", 0, Gate{Scope: business + "member:role:update", Action: "change the role of business account member"}},
	{SDK, "POST businessAccounts/*/transferOwnership", 0, Gate{Scope: business + "transfer_ownership", Action: "transfer business account"}},
	{SDK, "DELETE businessAccounts/*/wallets/*", 0, Gate{Scope: business + "wallet:remove", Action: "remove business wallet"}},
	{SDK, "POST businessAccounts/*/wallets/*/signers", 0, Gate{Scope: business + "signer:add", Action: "add a signer to business wallet"}},
	{SDK, "DELETE businessAccounts/*/wallets/*/signers/*", 0, Gate{Scope: business + "signer:remove", Action: "remove business wallet signer"}},
	{SDK, "PUT businessAccounts/*/governance", Uncertain, Gate{Scope: business + "governance:update", Action: "change the governance of business account"}},
	{SDK, "POST businessAccounts/*/roles", Uncertain, Gate{Scope: business + "role:define", Action: "define a role in business account"}},
	{SDK, "DELETE businessAccounts/*/roles/*", Uncertain, Gate{Scope: business + "role:delete", Action: "delete business account role"}},
	{SDK, "POST businessAccounts/*/proposals/*/approvals", Uncertain, Gate{Scope: business + "proposal:approve", Action: "approve business proposal"}},
	{SDK, "POST businessAccounts/*/proposals/*/veto", Uncertain, Gate{Scope: business + "proposal:veto", Action: "veto business proposal"}},
}

// findRoute returns the row for a request, and the ids in its path.
func findRoute(area Area, method, path string) (route *Route, ids string) {
	for i := range routes {
		route := &routes[i]
		if m, pattern, _ := strings.Cut(route.Pattern, " "); route.Area == area && m == method {
			if ids, ok := matchPath(pattern, path); ok {
				return route, ids
			}
		}
	}
	return new(Route), ""
}

// matchPath matches a path to a pattern. Like most servers it ignores case and a
// final slash. ids is the part of the path from the first wildcard to the last.
func matchPath(pattern, path string) (ids string, ok bool) {
	path = strings.TrimSuffix(path, "/")
	at, from, to := 0, -1, 0
	for {
		literal, rest, wild := strings.Cut(pattern, "*")
		if !hasPrefixFold(path[at:], literal) {
			return "", false
		}
		if at += len(literal); !wild {
			return path[max(from, 0):to], at == len(path)
		}
		segment, _, _ := strings.Cut(path[at:], "/")
		if segment == "" {
			return "", false
		}
		if from < 0 {
			from = at
		}
		at += len(segment)
		to, pattern = at, rest
	}
}
