package stepup

import (
	"context"
	"errors"
	"fmt"

	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/tokenstate"
)

// Method is one way to prove a credential. The packages mfa, passkey and reauth
// have those that Dynamic offers.
//
// A blocking proof calls Begin, Ask and Finish in turn. A split one calls Begin
// in one request and Finish in another, with an answer that the app collected,
// so a Method keeps nothing between steps but what is in the [Proof]. If it has
// a String method, errors name it by that.
type Method interface {
	// Accepts reports whether the method can prove the credential.
	Accepts(Credential) bool
	// Begin sends a code or fetches what is to be signed. For a resend it is
	// called again, with the State that it left.
	Begin(context.Context, *Proof) error
	// Ask gets the answer from the person, their device or a key.
	Ask(context.Context, *Proof) (answer string, err error)
	// Finish gives the answer to [Proof.Submit]. For a code that is malformed
	// it returns ErrInvalidCode instead, and Ask is called again at no cost.
	Finish(ctx context.Context, p *Proof, answer string) error
}

// CodeFunc asks a person for a code. It may return ErrResend or ErrAnotherMethod.
type CodeFunc func(context.Context, CodeRequest) (string, error)

// CodeRequest says which code is wanted, and why.
type CodeRequest struct {
	Credential Credential
	Scopes     []Scope
	Operation  Operation
	Attempt    int   // counts from 1
	LastError  error // why the last answer was refused, or nil
}

const (
	// maxWrong matches Dynamic's limit of three attempts at an emailed code.
	maxWrong = 3
	// maxAsks ends a proof whose answers are malformed, or resent, for ever.
	maxAsks = 20
)

// run is a blocking proof: the steps of a split one, with Ask between them.
func (p *Proof) run(ctx context.Context, m Method) error {
	p.Blocking = true
	if err := p.start(ctx, m); err != nil || p.Done {
		return err
	}
	for wrong := 0; ; {
		if err := ctx.Err(); err != nil {
			return err
		}
		p.asked.Attempt++
		answer, err := m.Ask(ctx, p)
		switch {
		case errors.Is(err, ErrResend) && p.asked.Attempt < maxAsks:
			p.asked.LastError = nil
			if err := m.Begin(ctx, p); errors.Is(err, ErrRateLimited) {
				p.asked.LastError = err // the code that was sent before still works
			} else if err != nil {
				return err
			}
			continue
		case err != nil:
			return err
		}
		if err = p.answer(ctx, m, answer); !errors.Is(err, ErrInvalidCode) || p.Done {
			return err
		}
		if refusal := new(*APIError); errors.As(err, refusal) {
			wrong++
		}
		if wrong == maxWrong || p.asked.Attempt >= maxAsks {
			return err
		}
		p.asked.LastError = err
	}
}

func (p *Proof) start(ctx context.Context, m Method) error {
	if err := p.fits(m); err != nil {
		return err
	}
	return m.Begin(ctx, p)
}

func (p *Proof) fits(m Method) error {
	if m == nil {
		return fmt.Errorf("stepup: the Method is nil: %w", ErrNoMethod)
	}
	if c := p.Credential; !m.Accepts(c) {
		return fmt.Errorf("stepup: %s cannot prove a credential with Kind %q, Chain %q and Provider %q: %w",
			nameOf(m), text.Scrub(string(c.Kind)), text.Scrub(string(c.Chain)), text.Scrub(c.Provider), ErrNoMethod)
	}
	return nil
}

// answer finishes the proof, and the sign-in that it may be part of.
func (p *Proof) answer(ctx context.Context, m Method, answer string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	p.secrets = []string{answer, text.Trim(answer)}
	if digits, ok := text.Digits(answer); ok {
		p.secrets = append(p.secrets, digits)
	}
	if err := m.Finish(ctx, p, answer); err != nil {
		return err
	}
	if !p.Done {
		return fmt.Errorf("stepup: %s finished without calling Submit", nameOf(m))
	}
	if p.Purpose != PurposeSignIn {
		return nil
	}
	err := p.client.admit(ctx, p.admission, p.arrival)
	if err == nil && p.open != nil {
		p.open.accept(tokenstate.Token{})
	}
	return err
}
