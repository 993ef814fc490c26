package stepup

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/text"
)

const (
	pendingPrefix = "v1."
	// pendingLife is as long as Dynamic keeps counting attempts at one code.
	pendingLife = 10 * time.Minute
	maxPending  = 64 << 10
)

// Pending is a proof that has begun, and that [Client.Finish] can end in
// another request or another process. It is good for one user, environment and
// set of scopes, for ten minutes.
//
// It marshals as a short text. That text is neither signed nor encrypted, and
// can hold a PKCE verifier or a half-made session: keep it on the server.
type Pending struct{ v *pendingV1 }

// pendingV1 is the stored form, version 1.
type pendingV1 struct {
	Environment string       `json:"env"`
	User        string       `json:"user,omitempty"`
	Purpose     Purpose      `json:"purpose"`
	Scopes      []Scope      `json:"scopes,omitempty"`
	Expires     int64        `json:"exp"` // on the server's clock
	Action      string       `json:"action,omitempty"`
	Target      string       `json:"target,omitempty"`
	For         string       `json:"for,omitempty"`
	Credential  credentialV1 `json:"cred"`
	Data        string       `json:"data,omitempty"`
	State       string       `json:"state,omitempty"`
	Unfinished  string       `json:"session,omitempty"`
}

type credentialV1 struct {
	ID          string `json:"id,omitempty"`
	Kind        Kind   `json:"kind"`
	Alias       string `json:"alias,omitempty"`
	Email       string `json:"email,omitempty"`
	Phone       string `json:"phone,omitempty"`
	CallingCode string `json:"callingCode,omitempty"`
	Country     string `json:"country,omitempty"`
	Address     string `json:"address,omitempty"`
	Chain       Chain  `json:"chain,omitempty"`
	Embedded    bool   `json:"embedded,omitempty"`
	Provider    string `json:"provider,omitempty"`
	Username    string `json:"username,omitempty"`
}

// begin is the first half of a split proof. It returns nil if there is no second.
func (p *Proof) begin(ctx context.Context, m Method) (*Pending, error) {
	if err := p.start(ctx, m); err != nil || p.Done {
		return nil, err
	}
	v := &pendingV1{
		Environment: p.EnvironmentID, Purpose: p.Purpose, Scopes: p.Scopes, Expires: p.Now().Add(pendingLife).Unix(),
		Action: p.asked.Operation.Action, Target: p.asked.Operation.Target, Credential: credentialV1(p.Credential),
		Data: p.Data, State: p.State, Unfinished: p.unfinished.jwt(), For: p.binding,
	}
	if p.Purpose != PurposeSignIn {
		held, err := p.client.load(ctx, p.login)
		if err != nil {
			return nil, err
		}
		v.User = held.session.user
	}
	return &Pending{v}, nil
}

// Finish ends a pending proof with the person's answer, by a method of the kind
// that began it. After a step-up, make the call that asked again on this
// client, or on one that shares its store.
//
// After ErrInvalidCode the same Pending takes another answer. A sign-in that
// needs MFA, or a link whose step-up has lapsed, can return a [*ChallengeError].
func (c *Client) Finish(ctx context.Context, pending *Pending, m Method, answer string) error {
	p, err := c.resume(ctx, pending)
	if err != nil {
		return err
	}
	if err := p.fits(m); err != nil {
		return err
	}
	return p.answer(ctx, m, answer)
}

// Resend sends a pending proof's code again, and returns the Pending to use from then on.
func (c *Client) Resend(ctx context.Context, pending *Pending, m Method) (*Pending, error) {
	p, err := c.resume(ctx, pending)
	if err != nil {
		return nil, err
	}
	return p.begin(ctx, m)
}

// resume rebuilds a proof, if it is this user's and still good.
func (c *Client) resume(ctx context.Context, pending *Pending) (*Proof, error) {
	v := pending.value()
	if v.Environment != c.cfg.EnvironmentID {
		return nil, errors.New("stepup: the pending proof is empty, or from another environment")
	}
	expired := func() bool { return c.serverNow().Unix() >= v.Expires }
	if expired() && c.clock.readAt.Load() == 0 {
		// This client has yet to see the server's clock, and its own may be wrong.
		_, _ = c.fetch(ctx, call{method: http.MethodGet, path: "nonce", pinned: true})
	}
	if expired() {
		return nil, fmt.Errorf("stepup: %w", ErrProofExpired)
	}
	p := c.newProof(v.Purpose, Credential(v.Credential), Operation{v.Action, v.Target})
	p.Scopes, p.Data, p.State, p.binding = slices.Clone(v.Scopes), v.Data, v.State, v.For
	if v.Purpose == PurposeSignIn {
		if v.Unfinished == "" {
			return p, nil
		}
		var err error
		if p.unfinished, err = c.parseSession(v.Unfinished); err != nil {
			return nil, fmt.Errorf("stepup: the pending proof's session: %w", err)
		}
		return p, nil
	}
	held, err := c.signedIn(ctx)
	if err != nil {
		return nil, err
	}
	if held.session.user != v.User {
		return nil, errors.New("stepup: the pending proof is another user's")
	}
	p.login = held.Login
	return p, nil
}

func (p *Pending) value() *pendingV1 {
	if p == nil || p.v == nil {
		return new(pendingV1)
	}
	return p.v
}

// Credential returns what is being proved.
func (p *Pending) Credential() Credential { return Credential(p.value().Credential) }

// Data returns what the person's side needs: the message for a wallet to sign,
// the URL of a social provider, or WebAuthn options as JSON. For a code it is empty.
func (p *Pending) Data() string { return p.value().Data }

// MarshalText implements encoding.TextMarshaler. The text is safe in a URL, and
// is empty for the zero Pending.
func (p Pending) MarshalText() ([]byte, error) {
	if p.v == nil {
		return nil, nil
	}
	encoded, err := json.Marshal(p.v)
	return base64.RawURLEncoding.AppendEncode([]byte(pendingPrefix), encoded), err
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Pending) UnmarshalText(data []byte) error {
	if len(data) == 0 {
		*p = Pending{}
		return nil
	}
	if len(data) > maxPending {
		return errors.New("stepup: the pending proof is over the limit of 64 KiB")
	}
	encoded, ok := strings.CutPrefix(text.Decode(data), pendingPrefix)
	if !ok {
		return errors.New("stepup: the text is not a pending proof, or is from a newer release")
	}
	var v pendingV1
	decoded, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil || json.Unmarshal(decoded, &v) != nil || !v.valid() {
		return errors.New("stepup: the pending proof is damaged")
	}
	p.v = &v
	return nil
}

// valid holds a proof to its purpose: without scopes, a step-up would be a link.
func (v *pendingV1) valid() bool {
	if _, err := cleanScopes(v.Scopes); err != nil || v.Purpose == PurposeStepUp {
		return err == nil && len(v.Scopes) > 0
	}
	return len(v.Scopes) == 0 && (v.Purpose == PurposeLink || v.Purpose == PurposeSignIn)
}

// Format prints what the proof is for, and nothing that would finish it.
func (p Pending) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "Pending{Purpose: %q, Credential: %q, Scopes: %q}", p.value().Purpose, p.Credential(), p.value().Scopes)
}

// LogValue logs what Format prints.
func (p Pending) LogValue() slog.Value { return printed(p) }
