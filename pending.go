package stepup

import (
	"fmt"
	"log/slog"

	"github.com/stepup-go/stepup/internal/approval"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/stored"
)

// savedLife is how long a Pending or a saved Challenge is good.
const savedLife = approval.ChallengeLife

// Purpose is what a proof is for. Most methods use another route for each.
type Purpose string

// The purposes of a proof.
const (
	PurposeStepUp Purpose = "step-up"
	PurposeSignIn Purpose = "sign-in" // and the MFA that finishes one
	PurposeLink   Purpose = "link"
)

// Pending is a proof that has begun, and that [Client.Finish] can end in
// another request or another process. It is good for one user, environment and
// set of scopes, for ten minutes.
//
// It marshals as a short text. That text is neither signed nor encrypted, and
// can hold a PKCE verifier or the session of an unfinished sign-in. Keep it on the server.
type Pending struct{ v *pendingV1 }

var pendingFormat = stored.TextFormat{Name: "pending proof", Letter: "v", Newest: 2}

// pendingV1 is the stored form. Version 2 has the same fields.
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

// Version implements stored.Value.
func (v *pendingV1) Version() int { return approval.Version(v.For) }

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
	return pendingFormat.Encode(p.v)
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Pending) UnmarshalText(data []byte) error {
	if len(data) == 0 {
		*p = Pending{}
		return nil
	}
	var v pendingV1
	if err := pendingFormat.Decode(data, &v); err != nil {
		return err
	}
	if !v.valid() {
		return errs.Invalid("stepup: the pending proof is damaged")
	}
	p.v = &v
	return nil
}

// valid reports whether the scopes fit the purpose. Only a step-up has any, and it must:
// Dynamic would take its request for a link otherwise.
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
