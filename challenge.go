package stepup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"

	"github.com/stepup-go/stepup/internal/text"
)

// Operation is the call that asked for a step-up, so that a person can be told
// why. It is zero for Elevate, Check and Token.
type Operation struct {
	Action string // such as "export the private key of wallet"
	Target string // the id or the name of what it acts on, if any
}

// String returns a phrase that completes "Confirm that you want to …". It has
// no control characters.
func (o Operation) String() string {
	switch {
	case o.Action == "":
		return "allow sensitive actions"
	case o.Target == "":
		return text.Plain(o.Action)
	}
	return text.Plain(o.Action + " " + o.Target)
}

// binding names o in the For field of a token.
func (o Operation) binding() string {
	if o == (Operation{}) {
		return ""
	}
	return o.Action + " " + strconv.Quote(o.Target)
}

// Challenge is a request for the user to prove one of their credentials.
type Challenge struct {
	// Scopes is what the proof will grant. It is empty for the MFA of a sign-in.
	Scopes []Scope
	// Credentials is what this user may prove, the server's default first and
	// recovery codes last. It is never empty. A user with MFA is offered no re-auth.
	Credentials []Credential
	Operation   Operation

	client *Client
	login  string
	open   *openPrompt // nil unless it was given to a Prompt

	unfinished *session // set for the MFA of a sign-in
	arrival    arrival
}

// Verify proves cred, one of the challenge's credentials, by m. A wrong code is
// asked for again, three tries in all. If the person asks for another method it
// returns ErrAnotherMethod.
func (ch *Challenge) Verify(ctx context.Context, cred Credential, m Method) error {
	p, err := ch.proof(cred)
	if err != nil {
		return err
	}
	if p.open = ch.open; ch.open != nil {
		ctx = context.WithValue(ctx, promptKey{ch.client}, ch.open) // in case ctx is not the prompt's
	}
	return p.run(ctx, m)
}

// Begin is the first half of Verify, for a server that cannot wait for a
// person. [Client.Finish] is the second.
func (ch *Challenge) Begin(ctx context.Context, cred Credential, m Method) (*Pending, error) {
	p, err := ch.proof(cred)
	if err != nil {
		return nil, err
	}
	return p.begin(ctx, m)
}

func (ch *Challenge) proof(cred Credential) (*Proof, error) {
	switch {
	case ch == nil || ch.client == nil:
		return nil, errors.New("stepup: the challenge is nil, or did not come from a client")
	case ch.open != nil && !ch.open.isOpen():
		return nil, errors.New("stepup: the challenge's prompt has returned")
	}
	i := slices.IndexFunc(ch.Credentials, func(c Credential) bool { return c.ID == cred.ID && c.Kind == cred.Kind })
	if i < 0 {
		return nil, fmt.Errorf("stepup: the challenge does not offer that %s credential: %w", text.Scrub(string(cred.Kind)), ErrNoMethod)
	}
	scopes, err := cleanScopes(ch.Scopes)
	if err != nil {
		return nil, err
	}
	p := ch.client.newProof(PurposeStepUp, ch.Credentials[i], ch.Operation)
	p.Scopes, p.login, p.binding = scopes, ch.login, ch.Operation.binding()
	if ch.open != nil {
		p.binding = ch.open.name.binding()
	}
	if ch.unfinished != nil {
		p.Purpose, p.unfinished, p.arrival = PurposeSignIn, ch.unfinished, ch.arrival
	}
	return p, nil
}

// Format prints the challenge without the session behind it.
func (ch Challenge) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "Challenge{Scopes: %q, Credentials: %q, Operation: %q}", ch.Scopes, ch.Credentials, ch.Operation)
}

// LogValue logs what Format prints.
func (ch Challenge) LogValue() slog.Value { return printed(ch) }
