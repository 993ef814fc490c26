package backend

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
)

// maxProof bounds a request to Proofs. The largest is a new passkey, at a few KiB.
const maxProof = 64 << 10

// Error answers a request whose call has failed. If err is nil it does nothing.
//
// If the call needs a proof, the reply is 403 with a challenge, which the page
// answers at Proofs before it repeats its request:
//
//	{"error": "step_up_required", "challenge": ID, "operation": TEXT,
//	 "scopes": [...], "credentials": [{"id", "kind", "label"}]}
//
// With Config.PageConfirms, a challenge of Confirm also has "acceptsToken": true, and
// its credentials may be empty.
//
// Any other error is {"error": CODE, "message": TEXT}, with status 400 for invalid
// input, 401 for the session, 403 for a refusal, 404 for a challenge that is gone,
// 409 for a conflict, or 429 with Retry-After. The rest, the app's own errors
// included, are logged and answered with a 5xx that says nothing of their cause.
// If Config.Client.ConfirmMinAge leaves no credential, the code is no_method, and
// "availableAt" says in RFC 3339 when one will be old enough, if that is known.
//
// The message of a 400 is the text of the innermost error that wraps
// stepup.ErrInvalidInput, so a handler can refuse its own input in the same way.
func (b *Backend) Error(w http.ResponseWriter, r *http.Request, err error) {
	if needed, ok := errors.AsType[*stepup.ChallengeError](err); ok {
		err = b.writeChallenge(w, r, needed.Challenge)
	}
	if err != nil {
		b.writeFailure(w, r, err)
	}
}

func (b *Backend) writeChallenge(w http.ResponseWriter, r *http.Request, ch *stepup.Challenge) error {
	f, err := b.flowOf(r)
	if err != nil {
		return err
	}
	reply, err := f.open(r.Context(), ch)
	if err == nil {
		writeJSON(w, http.StatusForbidden, reply)
	}
	return err
}

// Link begins to add cred to the user, and answers the request. Set cred's Kind,
// and its Email; its CallingCode and Phone; its Chain and Address; its Provider;
// or, for a passkey, nothing more.
//
// The reply is a challenge or an error as from Error, or 204 if the credential is
// linked already, or 202 with {"challenge", "kind", "data"}. The page answers that
// at Proofs, which finishes the link, and need not repeat its request.
func (b *Backend) Link(w http.ResponseWriter, r *http.Request, cred stepup.Credential) {
	f, err := b.flowOf(r)
	if err != nil {
		b.Error(w, r, err)
		return
	}
	switch reply, err := f.link(r.Context(), cred); {
	case err != nil:
		b.Error(w, r, err)
	case reply == nil:
		w.WriteHeader(http.StatusNoContent)
	default:
		writeJSON(w, http.StatusAccepted, reply)
	}
}

// Proofs returns the endpoint at which a page answers challenges. It authenticates
// by itself, and takes a POST of at most 64 KiB:
//
//	{"challenge", "credential"}  begins a proof, or sends its code again: 200 {"data": TEXT}
//	{"challenge", "answer"}      finishes it: 204, or 422 {"error": "invalid_code"}
//	{"challenge", "token"}       finishes it: 204, or 422 {"error": "invalid_token"}
//
// Every value that the page posts is a string, and the credential is an id from the
// challenge. Choose one before answering, even an authenticator app. To send a link's code
// again, post only its challenge. After a 422 the challenge stays open.
//
// The data is empty for a code. For a wallet it is the message to sign, for a
// passkey the WebAuthn options, and for a social account the URL to open. The
// answer is the code, the signature, the JSON of the browser's credential, or the
// URL at which the person came back to Config.RedirectURL.
//
// Only a challenge that has "acceptsToken" takes a token. It must be an elevated token
// that Dynamic signed for this user and the challenge's scopes, after the challenge
// opened, and that has neither expired nor answered another challenge.
func (b *Backend) Proofs() http.Handler {
	return b.Authenticate(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		b.Error(w, r, b.serveProof(w, r))
	}))
}

func (b *Backend) serveProof(w http.ResponseWriter, r *http.Request) error {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		return errNotPost
	}
	in, err := readProof(w, r)
	if err != nil {
		return err
	}
	f, err := b.flowOf(r)
	if err != nil {
		return err
	}
	switch ctx := r.Context(); {
	case in.Answer != nil:
		err = f.answer(ctx, in.Challenge, string(*in.Answer))
	case in.Token != nil && in.Credential == "":
		err = f.answerWithToken(ctx, in.Challenge, *in.Token)
	default:
		data, err := f.choose(ctx, in.Challenge, in.Credential)
		if err == nil {
			writeJSON(w, http.StatusOK, dataReply{data})
		}
		return err
	}
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

func (b *Backend) flowOf(r *http.Request) (*flow, error) {
	c, err := b.callerOf(r)
	if err != nil {
		return nil, err
	}
	s := c.session
	f := &flow{
		client:     c.client(),
		methods:    b.methods,
		challenges: challengesOf(b.store, s.signIn),
		sends:      sendsOf(b.store, s.signIn, b.sendLimits, b.client.Now),
		guesses:    guessesOf(b.store, b.client.EnvironmentID, s.userID, b.client.Now),
	}
	if b.pageConfirms {
		f.pageConfirms = &pageConfirms{
			client: f.client, userID: s.userID, verifier: b.verifier,
			spent:  spentTokensOf(b.store, b.client.EnvironmentID, s.userID),
			tokens: tokensOf(b.store, s.signIn, b.client.Now),
		}
	}
	return f, nil
}

type proofRequest struct {
	Challenge  string      `json:"challenge"`
	Credential string      `json:"credential"`
	Answer     *answerText `json:"answer"`
	Token      *string     `json:"token"`
}

type dataReply struct {
	Data string `json:"data"`
}

// answerText is a string, or an object for a page that sends a passkey as one. It
// is never a number, which would have lost a code's leading zeros.
type answerText string

func (a *answerText) UnmarshalJSON(data []byte) error {
	if data[0] == '{' {
		*a = answerText(data)
		return nil
	}
	return json.Unmarshal(data, (*string)(a))
}

func readProof(w http.ResponseWriter, r *http.Request) (in proofRequest, err error) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxProof))
	if err != nil {
		return in, errs.Invalid("backend: the body was cut short, or is over the limit of 64 KiB")
	}
	if json.Unmarshal(body, &in) != nil || in.Challenge == "" {
		return in, errs.Invalid(`backend: the body must be JSON with the strings "challenge", ` +
			`and "credential", "answer" or "token"`)
	}
	return in, nil
}
