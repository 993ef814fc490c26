// Package stepup is a headless client for Dynamic's step-up authentication.
//
// Before a sensitive call, such as exporting a wallet's key or unlinking a
// credential, Dynamic wants the user to prove their identity again. It then grants
// a short-lived token for that kind of call, which is called its scope. A [Client]
// spots the need, runs your [Prompt], attaches the token, and spends a single-use
// token exactly once:
//
//	client, err := stepup.New(stepup.Config{
//		EnvironmentID: env,
//		Session:       jwt,
//		Prompt:        stepup.Auto(mfa.TOTP(ask), reauth.Email(ask)),
//	})
//	err = client.Unlink(ctx, id)             // checks, prompts, attaches
//	resp, err := client.HTTPClient().Do(req) // so does any request to Dynamic
//
// A request that you build yourself and send through [Client.HTTPClient] is called a
// raw request.
//
// The other packages of this module build on it:
//
//   - mfa and reauth have the methods of proof, and terminal has a ready prompt.
//   - wallet gets signatures and exported keys, and bot signs with the wallets that
//     users have delegated to the app.
//   - backend steps up the users of an HTTP server.
//   - stepuptest has a sandbox to test against.
//
// Nothing here has been run against Dynamic's live API.
package stepup

import (
	"cmp"
	"context"
	"fmt"
	"net/http"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/approval"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/input"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/session"
)

// Client acts for one user in one environment. It is safe for concurrent use,
// and runs no goroutine while idle, so it needs no closing.
type Client struct {
	// Each part uses only those above it in this list.
	api       *api.Client
	sessions  *session.Manager
	env       proofEnv
	users     userCache
	scopes    scopeCache
	ungated   caller
	prompter  prompter
	approvals approvals
	stepUp    stepUp
	transport transport
	gated     caller
	signIns   signInSteps
}

// New checks cfg and returns a client. It makes no request.
func New(cfg Config) (*Client, error) {
	if err := cleanConfig(&cfg); err != nil {
		return nil, fmt.Errorf("stepup: %w", err)
	}
	site, err := api.NewSite(cfg.BaseURL, cfg.BackupURL, cfg.EnvironmentID)
	deviceKey, deviceErr := api.NewKey("Config.DeviceKey", cfg.DeviceKey)
	sessionKey, sessionErr := api.NewKey("Config.SessionKey", cfg.SessionKey)
	if err := cmp.Or(err, deviceErr, sessionErr); err != nil {
		return nil, fmt.Errorf("stepup: %w", err)
	}
	c, log := new(Client), cfg.Logger
	c.api = api.New(api.Config{
		Site: site, Base: cfg.Base, Origin: cfg.Origin, Header: cfg.Header, Pacer: cfg.Pacer.pacer,
		DeviceKey: deviceKey, SessionKey: sessionKey, Logger: log, Now: cfg.Now, NewError: newAPIError,
	})
	sessions := session.Config{
		EnvironmentID: cfg.EnvironmentID, API: c.api, Logger: log,
		Session: cfg.Session, Store: cfg.Store, DisableRefresh: cfg.DisableRefresh, OnSession: cfg.OnSession,
	}
	if id := cfg.Identity; id.Method != nil {
		sessions.SignIn = func(ctx context.Context, g session.SignInGuard) error { return c.signIns.signIn(ctx, id, g) }
	}
	if c.sessions, err = session.New(sessions); err != nil {
		return nil, fmt.Errorf("stepup: Config.Session: %w", err)
	}

	c.env = proofEnv{cfg.EnvironmentID, cfg.Origin, cfg.Captcha, &c.api.Clock, c.sessions.Tokens, log}
	c.ungated = caller{api: c.api, sessions: c.sessions, cache: &c.users, log: log}
	c.gated = c.ungated
	c.ungated.send = func(r *session.Request, _ subject) (*http.Response, error) { return c.sessions.Send(r) }
	c.gated.send = c.transport.sendCall
	c.prompter = prompter{cfg.Prompt, c.sessions, log}
	c.approvals = approvals{&c.env, &c.ungated, &c.scopes, cfg.ConfirmMinAge}
	c.stepUp = stepUp{
		api: c.api, sessions: c.sessions, held: heldTokens{c.sessions, &c.scopes, log},
		checker: checker{&c.ungated, &c.scopes}, approvals: &c.approvals, prompter: &c.prompter,
	}
	c.transport = transport{c.api, c.sessions, &c.stepUp}
	c.signIns = signInSteps{
		env: &c.env, api: c.api, sessions: c.sessions, prompter: &c.prompter,
		hasDeviceKey: cfg.DeviceKey != nil, signedIn: c.stepUp.dismissOthers,
	}
	return c, nil
}

// The operations are the top layer. They hold no state, and so are made as needed.

func (c *Client) links() *links     { return &links{&c.env, c.sessions, &c.gated, &c.stepUp, &c.signIns} }
func (c *Client) account() *account { return &account{c.sessions, &c.gated, &c.signIns} }
func (c *Client) wallets() wallets  { return wallets{c.sessions, &c.gated} }

// Format prints the client's environment and nothing that it holds.
func (c *Client) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "Client{EnvironmentID: %q}", c.env.environmentID)
}

// Transport returns a RoundTripper that adds the session to requests for this
// environment, and steps up where their route needs it. Any other request goes
// to Config.Base untouched.
//
//   - If the client has no session, the request is sent as it is.
//   - A request's own Authorization header is kept. An elevated token is added only if
//     that header holds an API token, which starts with dyn_, or the same user's session.
//   - Its own elevated-token and MFA-token headers are kept too. The client does not step
//     up for a request that has its own elevated token.
//   - On a gated route, Accept-Encoding is narrowed to gzip, deflate and identity, so that
//     the client can read a refusal.
//   - A new session in a response is not kept. Pass it to [Client.SetSession].
//
// Put no retrying layer above it: it retries what is safe by itself, and a
// layer above would repeat a prompt that the person declined.
func (c *Client) Transport() http.RoundTripper { return &c.transport }

// HTTPClient returns a new http.Client over Transport. It has no Timeout,
// which would count the time that a person spends at a prompt.
func (c *Client) HTTPClient() *http.Client { return &http.Client{Transport: c.Transport()} }

// Step-up.

// Elevate gets tokens for scopes before any call needs them, with one prompt for all
// that are required and not held. A single-use token then serves the next call that
// needs its scope.
func (c *Client) Elevate(ctx context.Context, scopes ...Scope) error {
	if len(scopes) == 0 {
		return nil
	}
	n, err := c.requestFor(ctx, scopes...)
	if err != nil {
		return err
	}
	n.ahead = true
	_, err = c.stepUp.obtainForLater(ctx, n, "")
	return err
}

// Check asks whether scopes need a proof now, and never prompts. It returns the
// challenge to answer, or nil if each scope is held or not required.
func (c *Client) Check(ctx context.Context, scopes ...Scope) (*Challenge, error) {
	n, err := c.requestFor(ctx, scopes...)
	if err != nil {
		return nil, err
	}
	return c.stepUp.challenge(ctx, n)
}

// Token returns an elevated token for another library to send, stepping up if
// none is held. A single-use token is no longer held afterwards. The token is
// empty if the scope is not required.
func (c *Client) Token(ctx context.Context, scope Scope) (string, error) {
	n, err := c.requestFor(ctx, scope)
	if err != nil {
		return "", err
	}
	g, snap, err := c.stepUp.obtain(ctx, n)
	g.places.Release()
	if err == nil {
		err = c.stepUp.requireProven(ctx, snap, g)
	}
	if err != nil {
		return "", err
	}
	return g.JWT, nil
}

// Confirm asks for a fresh proof for an operation of the app's own, such as a
// withdrawal. It asks whatever the environment enforces and whatever tokens are
// held, and one proof serves one call. Put all that matters in op: the amount and
// the recipient, for example.
//
// With no Prompt it returns a [*ChallengeError]. Once that is answered, Confirm with
// the same Operation succeeds once, within five minutes, on any client of the store.
//
// Whoever steals a session can pass it if they can read the recovery codes, or link a
// credential of their own, without step-up. To guard money, set Config.ConfirmMinAge.
func (c *Client) Confirm(ctx context.Context, op Operation) error {
	if err := op.validate(); err != nil {
		return err
	}
	n, err := c.requestFor(ctx, scopeUserUpdate)
	if err != nil {
		return err
	}
	n.op, n.forced = op, true
	n.binding = approval.WithMinAge(approval.ForConfirm(op.Action, op.Target), c.approvals.minAge)
	return c.stepUp.confirm(ctx, n)
}

func (c *Client) requestFor(ctx context.Context, scopes ...Scope) (n tokenRequest, err error) {
	if n.scopes, err = cleanScopes(scopes); err == nil {
		n.snap, err = c.sessions.Require(ctx)
	}
	return n, err
}

// Split proofs.

// ResumeChallenge rebuilds a challenge from the text of [Challenge.Save], for the
// same user. It returns ErrProofExpired if that is more than ten minutes old.
func (c *Client) ResumeChallenge(ctx context.Context, saved []byte) (*Challenge, error) {
	v, err := parseChallenge(saved)
	if err != nil {
		return nil, err
	}
	newFlow, err := c.resumeFlow(ctx, &v.pendingV1)
	if err != nil {
		return nil, err
	}
	return v.challenge(&c.env, newFlow), nil
}

// Finish ends a pending proof with the person's answer, by a method of the kind
// that began it. After a step-up, repeat the call that asked, on this client or on
// one that shares its store.
//
// After ErrInvalidCode the same Pending takes another answer. A sign-in that
// needs MFA, or a link whose step-up has lapsed, can return a [*ChallengeError].
// For a sign-in it has no scopes, and finishing that proof completes the sign-in.
// After a link, [Client.Credentials] has the new id.
func (c *Client) Finish(ctx context.Context, pending *Pending, m Method, answer string) error {
	newFlow, err := c.resumeFlow(ctx, pending.value())
	if err != nil {
		return err
	}
	p := c.env.resumeProof(pending.value(), newFlow())
	if err := p.fits(m); err != nil {
		return err
	}
	return p.finish(ctx, m, answer)
}

// Resend sends a pending proof's code again, and returns the Pending to use from then on.
func (c *Client) Resend(ctx context.Context, pending *Pending, m Method) (*Pending, error) {
	newFlow, err := c.resumeFlow(ctx, pending.value())
	if err != nil {
		return nil, err
	}
	return c.env.resumeProof(pending.value(), newFlow()).begin(ctx, m)
}

// resumeFlow rebuilds what a saved proof is for, if it is this user's and still good.
func (c *Client) resumeFlow(ctx context.Context, v *pendingV1) (func() proofFlow, error) {
	if v.Environment != c.env.environmentID {
		return nil, errs.Invalid("stepup: the pending proof is empty, or from another environment")
	}
	if c.api.IsPast(ctx, v.Expires) {
		return nil, fmt.Errorf("stepup: %w", ErrProofExpired)
	}
	if v.Purpose == PurposeSignIn || v.Unfinished != "" {
		return c.signIns.resume(v)
	}
	snap, err := c.sessions.Require(ctx)
	switch {
	case err != nil:
		return nil, err
	case snap.User() != v.User:
		return nil, errs.Invalid("stepup: the pending proof is another user's, so begin a new one")
	case v.Purpose == PurposeLink:
		op := Operation{v.Action, v.Target}
		return func() proofFlow { return c.links().newFlow(snap, Credential(v.Credential), op, v.For) }, nil
	}
	return func() proofFlow { return &approvalFlow{approvals: &c.approvals, snap: snap, binding: v.For} }, nil
}

// The session.

// Session returns the user's JWT as it is now, or an empty string if there is
// none. It makes no request, so the JWT may have expired.
func (c *Client) Session(ctx context.Context) (string, error) {
	snap, err := c.sessions.Load(ctx)
	return snap.Session.JWT(), err
}

// SetSession replaces the session with one that the app got elsewhere. If the store
// holds an unrelated session, it first asks Dynamic whether it accepts the new one,
// and returns ErrSessionExpired if not. If the new one is from another sign-in, even
// of the same user, every token is dropped.
//
// Another sign-in also fails the calls in flight, so give the replicas of one store the
// same one. After an error from the store the client may be using either session: call
// SetSession again before you go on.
func (c *Client) SetSession(ctx context.Context, jwt string) error {
	jwt, err := input.Secret("stepup: the session", jwt)
	if err == nil {
		err = c.sessions.Set(ctx, jwt)
	}
	if err == nil {
		c.stepUp.dismissOthers()
	}
	return err
}

// SignIn signs in as identity, or signs up if the credential is new. If the account has
// MFA, Config.Prompt finishes it. If the environment wants more, such as a profile
// field, the error is a [*SignInError]. If it is another user than the one who was
// signed in, every token is dropped.
func (c *Client) SignIn(ctx context.Context, identity Identity) error {
	return c.signIns.signIn(ctx, identity, c.sessions.BeginSignIn())
}

// BeginSignIn begins a SignIn that [Client.Finish] ends.
func (c *Client) BeginSignIn(ctx context.Context, identity Identity) (*Pending, error) {
	p, err := c.signIns.newProof(ctx, identity, c.sessions.BeginSignIn())
	if err != nil {
		return nil, err
	}
	return p.begin(ctx, identity.Method)
}

// RegisterDevice finishes a sign-in that failed with ErrDeviceRegistration. It takes
// the link that Dynamic emailed, even if a mail filter has wrapped it, or the token in
// that link. Config.DeviceKey must be the key that began the sign-in.
func (c *Client) RegisterDevice(ctx context.Context, link string) error {
	return c.signIns.registerDevice(ctx, link)
}

// SignOut drops the session and every token, ends any open prompt, and revokes the
// session at Dynamic. It ends the sign-in that is current now, and never a later one.
//
// This client is signed out even if it returns an error, and does not use
// Config.Identity again until the next sign-in. If the store cannot be reached, the
// client keeps trying in the background to clear the sign-in that it last saw there.
// If it has never been able to read the store, it uses nothing that is stored until the
// next SignIn or SetSession. Call SignOut again when the store is back.
//
// Another client that still has the revoked JWT may put it back in the empty store.
// That signs nobody in, because Dynamic refuses it.
func (c *Client) SignOut(ctx context.Context) error {
	if c.sessions.Nested(ctx) {
		var cancel func()
		ctx, cancel = retry.KeepDeadline(ctx) // a prompt's context is about to end
		defer cancel()
	}
	c.users.forget()
	return c.sessions.SignOut(ctx, func() {
		c.stepUp.dismissOthers()
		c.signIns.dismiss()
	})
}

// Credentials and factors.

// Credentials lists the user's email addresses, phones, wallets and accounts,
// embedded wallets included. [Client.Factors] lists the rest.
func (c *Client) Credentials(ctx context.Context) ([]Credential, error) {
	return c.account().credentials(ctx)
}

// Factors lists the user's confirmed TOTP devices and passkeys.
func (c *Client) Factors(ctx context.Context) ([]Credential, error) { return c.account().factors(ctx) }

// Link proves identity and adds it to the user: a wallet, an email address, a phone,
// a social account or a passkey. It returns the new credential, or ErrConflict
// if another account has it.
func (c *Client) Link(ctx context.Context, identity Identity) (Credential, error) {
	return c.links().link(ctx, identity)
}

// BeginLink begins a Link that [Client.Finish] ends. It steps up first, so with
// no Config.Prompt it may return a [*ChallengeError]: answer that, and call it
// again. It returns nil if the user has the credential already.
func (c *Client) BeginLink(ctx context.Context, identity Identity) (*Pending, error) {
	p, err := c.links().newProof(ctx, identity, false)
	if err != nil {
		return nil, err
	}
	return p.begin(ctx, identity.Method)
}

// Unlink removes any credential or factor from the user: a wallet, an email
// address, a phone, a social account, a TOTP device or a passkey.
func (c *Client) Unlink(ctx context.Context, credentialID string) error {
	return c.links().unlink(ctx, credentialID)
}

// RegisterTOTP begins to add an authenticator app.
func (c *Client) RegisterTOTP(ctx context.Context) (TOTPDevice, error) {
	return c.account().registerTOTP(ctx)
}

// ConfirmTOTP finishes adding a device, with a code from it. From then on the
// user steps up by MFA only.
func (c *Client) ConfirmTOTP(ctx context.Context, deviceID, code string) error {
	return c.account().confirmTOTP(ctx, deviceID, code)
}

// RecoveryCodes returns the user's unspent recovery codes.
func (c *Client) RecoveryCodes(ctx context.Context) ([]string, error) {
	return c.account().recoveryCodes(ctx, http.MethodGet)
}

// RenewRecoveryCodes replaces the user's recovery codes, and returns the new ones.
func (c *Client) RenewRecoveryCodes(ctx context.Context) ([]string, error) {
	return c.account().recoveryCodes(ctx, http.MethodPost)
}

// AcknowledgeRecoveryCodes records that the user has saved their recovery
// codes, so that Dynamic's own screens stop showing them.
func (c *Client) AcknowledgeRecoveryCodes(ctx context.Context) error {
	return c.account().acknowledgeRecoveryCodes(ctx)
}

// UpdateProfile sets profile fields by name, such as firstName. A yes-or-no field,
// such as policiesConsent, takes "true" or "false". A name that Dynamic does not
// have is sent as one of the environment's custom fields, beside those that the
// user has. If a sign-in still lacks a
// field afterwards, the error is a [*SignInError].
func (c *Client) UpdateProfile(ctx context.Context, fields map[string]string) error {
	return c.account().updateProfile(ctx, fields)
}

// Wallets.

// EmbeddedWallet reads one of the signed-in user's embedded wallets or, if d is set,
// a wallet that was delegated to the app.
func (c *Client) EmbeddedWallet(ctx context.Context, walletID string, d Delegation) (EmbeddedWallet, error) {
	return c.wallets().read(ctx, walletID, d)
}

// WalletBackup fetches the backup of a wallet's share, still encrypted. The package
// wallet does the whole job. w is from [Client.EmbeddedWallet], and header has any extra
// headers for the backup host. It needs Config.SessionKey. If Dynamic keeps no backup
// of the wallet, the error matches wallet.ErrNoBackup.
func (c *Client) WalletBackup(ctx context.Context, w EmbeddedWallet, header http.Header) (Backup, error) {
	return backups{c.env.environmentID, c.sessions, &c.gated}.fetch(ctx, w, header)
}

// RevokeDelegation tells Dynamic that the app gives up a delegated wallet. It is safe
// to repeat. The package bot also removes the share that the app has stored.
func (c *Client) RevokeDelegation(ctx context.Context, walletID, apiToken string) error {
	return c.wallets().revoke(ctx, walletID, Delegation{APIToken: apiToken})
}

// ExportWallet steps up, and opens the room in which a wallet's key is exported. It
// returns no key: the package wallet does the whole job. ctx bounds the opening;
// close the room when done.
func (c *Client) ExportWallet(ctx context.Context, r ExportRequest) (*Room, error) {
	return c.wallets().export(ctx, r)
}

// OpenSigningRoom steps up if the environment asks, and opens the room in which a
// wallet signs. It returns no signature: the package wallet does the whole job. ctx
// bounds the opening; close the room when done.
func (c *Client) OpenSigningRoom(ctx context.Context, r SignRequest) (*Room, error) {
	return c.wallets().sign(ctx, r)
}
