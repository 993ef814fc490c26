package backend

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/approval"
	"github.com/stepup-go/stepup/internal/errs"
)

// challengeReply asks the page for a proof.
type challengeReply struct {
	Error        string           `json:"error"`
	Challenge    string           `json:"challenge"`
	Operation    string           `json:"operation"`
	Scopes       []stepup.Scope   `json:"scopes"`
	Credentials  []credentialJSON `json:"credentials"`
	AcceptsToken bool             `json:"acceptsToken,omitempty"`
}

type credentialJSON struct {
	ID    string      `json:"id"`
	Kind  stepup.Kind `json:"kind"`
	Label string      `json:"label"`
}

// linkReply asks the page to prove the credential that is being linked.
type linkReply struct {
	Challenge string      `json:"challenge"`
	Kind      stepup.Kind `json:"kind"`
	Data      string      `json:"data"`
}

// flow takes one sign-in's step-ups and links through their steps. Each step may
// be another request, on another replica.
type flow struct {
	client       *stepup.Client
	methods      methods
	challenges   challenges
	sends        sends
	guesses      guesses
	pageConfirms *pageConfirms // nil without Config.PageConfirms
}

// open stores the challenge of a call that needs a proof.
func (f *flow) open(ctx context.Context, ch *stepup.Challenge) (*challengeReply, error) {
	saved, err := f.saveOwn(ctx, ch)
	if err != nil {
		return nil, err
	}
	c := challengeV1{ID: rand.Text(), StepUp: string(saved)}
	if err := f.pageConfirms.offer(ctx, ch, &c); err != nil {
		return nil, err
	}
	reply := &challengeReply{
		Error: "step_up_required", Challenge: c.ID, Operation: ch.Operation.String(),
		Scopes: ch.Scopes, Credentials: []credentialJSON{}, AcceptsToken: c.SpentID != "",
	}
	for _, cred := range ch.Credentials {
		if f.methods.find(cred) != nil {
			reply.Credentials = append(reply.Credentials, credentialJSON{cred.ID, cred.Kind, cred.String()})
		}
	}
	if len(reply.Credentials) == 0 && !reply.AcceptsToken {
		if read, err := approval.ReadChallenge(saved); err == nil && !read.NextOld.IsZero() {
			return nil, &errs.TooNewError{At: read.NextOld}
		}
		return nil, stepup.ErrNoMethod
	}
	return reply, f.challenges.add(ctx, c)
}

// saveOwn saves ch if it is a step-up of this user. A handler may hold other
// clients, whose challenges this page must not see.
func (f *flow) saveOwn(ctx context.Context, ch *stepup.Challenge) ([]byte, error) {
	saved, err := ch.Save()
	if err == nil {
		_, err = f.client.ResumeChallenge(ctx, saved)
	}
	switch {
	case errors.Is(err, stepup.ErrInvalidInput): // the fault is the app's, so it is no 400
		return nil, fmt.Errorf("backend: the challenge did not come from this request's client: %s", err.Error())
	case err != nil:
		return nil, err
	case len(ch.Scopes) == 0: // any client can resume such a challenge, whoever it is for
		return nil, errors.New("backend: the challenge is the MFA of a sign-in, and a page can answer only a step-up")
	}
	return saved, nil
}

// link begins to link cred. It returns nil if there is nothing left to prove.
func (f *flow) link(ctx context.Context, cred stepup.Credential) (*linkReply, error) {
	identity, err := f.methods.identity(cred)
	if err != nil {
		return nil, err
	}
	id := rand.Text()
	pending, err := f.sends.begin(ctx, id, cred.Kind, func(ctx context.Context) (*stepup.Pending, error) {
		return f.client.BeginLink(ctx, identity)
	})
	if err != nil || pending == nil {
		return nil, err
	}
	saved, err := pending.MarshalText()
	if err != nil {
		return nil, err
	}
	c := challengeV1{ID: id, Pending: string(saved)}
	return &linkReply{id, cred.Kind, pending.Data()}, f.challenges.add(ctx, c)
}

// choose begins the proof of a credential, or begins it again, and returns what
// the page needs for it. A link has one credential, and ignores credentialID.
func (f *flow) choose(ctx context.Context, id, credentialID string) (data string, err error) {
	c, err := f.challenges.get(ctx, id)
	if err != nil {
		return "", err
	}
	kind, begin, err := f.howToBegin(ctx, c, credentialID)
	if err != nil {
		return "", err
	}
	next, err := f.sends.begin(ctx, id, kind, func(ctx context.Context) (*stepup.Pending, error) {
		// Dynamic sends a code or a nonce to anyone, and so would not notice a sign-out.
		if err := checkSession(ctx, f.client); err != nil {
			return nil, errs.Mark(err, errNotBegun)
		}
		return begin(ctx)
	})
	if err != nil || next == nil {
		return "", err
	}
	saved, err := next.MarshalText()
	if err != nil {
		return "", err
	}
	return next.Data(), f.challenges.setPending(ctx, c, string(saved))
}

// checkSession asks Dynamic whether it still accepts the client's session.
func checkSession(ctx context.Context, client *stepup.Client) error {
	_, err := client.Credentials(ctx)
	return err
}

// howToBegin returns the kind of the chosen credential, and what begins its proof.
func (f *flow) howToBegin(ctx context.Context, c challengeV1,
	credentialID string) (stepup.Kind, beginFunc, error) {
	pendings, err := c.pendings()
	if err != nil {
		return "", nil, err
	}
	isLink := c.StepUp == ""
	toResend := slices.DeleteFunc(pendings, func(p *stepup.Pending) bool {
		hasCode := p.Credential().ID == credentialID && sendsCode(p.Credential().Kind)
		return !isLink && !hasCode
	})
	if len(toResend) > 0 {
		return toResend[0].Credential().Kind, f.resend(toResend), nil
	}
	if credentialID == "" {
		return "", nil, errs.Invalid("backend: post a credential to choose it, or an answer to finish")
	}
	ch, err := f.client.ResumeChallenge(ctx, []byte(c.StepUp))
	if err != nil {
		return "", nil, err
	}
	for _, cred := range ch.Credentials {
		if method := f.methods.find(cred); cred.ID == credentialID && method != nil {
			return cred.Kind, func(ctx context.Context) (*stepup.Pending, error) {
				return ch.Begin(ctx, cred, method)
			}, nil
		}
	}
	return "", nil, errs.Invalid("backend: the challenge does not list that credential")
}

// resend begins again the first of pendings that is still good.
func (f *flow) resend(pendings []*stepup.Pending) beginFunc {
	return func(ctx context.Context) (next *stepup.Pending, err error) {
		for _, pending := range pendings {
			next, err = f.client.Resend(ctx, pending, f.methods.find(pending.Credential()))
			if !errors.Is(err, stepup.ErrProofExpired) {
				break
			}
		}
		return next, err
	}
}

// answerWithToken finishes a challenge of Confirm with the page's own elevated token.
func (f *flow) answerWithToken(ctx context.Context, id, token string) error {
	return f.challenges.answer(ctx, id, func(c challengeV1) error {
		return f.pageConfirms.approve(ctx, c, token)
	})
}

// answer finishes a challenge with the person's answer to its proof.
func (f *flow) answer(ctx context.Context, id, answer string) error {
	return f.challenges.answer(ctx, id, func(c challengeV1) error {
		return f.guesses.limit(ctx, c, func() error { return f.finishAny(ctx, c, answer) })
	})
}

// finishAny gives the answer to each of the challenge's proofs, until one takes it.
func (f *flow) finishAny(ctx context.Context, c challengeV1, answer string) (refusal error) {
	pendings, err := c.pendings()
	if err != nil {
		return err
	}
	if len(pendings) == 0 {
		_, err := f.client.ResumeChallenge(ctx, []byte(c.StepUp)) // it may have expired
		return cmp.Or(err, errs.Invalid("backend: choose a credential before answering"))
	}
	for _, pending := range pendings {
		switch err := f.finish(ctx, c.ID, pending, answer); {
		case errors.Is(err, stepup.ErrInvalidCode):
			refusal = err // the person can try again, whatever has become of the other proofs
		case isAnyOf(err, stepup.ErrProofExpired, stepup.ErrInvalidInput, errCodeUsedUp):
			if refusal == nil || errors.Is(refusal, stepup.ErrProofExpired) {
				refusal = err
			}
		default:
			return err
		}
	}
	return refusal
}

func (f *flow) finish(ctx context.Context, id string, pending *stepup.Pending, answer string) error {
	cred := pending.Credential()
	err := f.client.Finish(ctx, pending, f.methods.find(cred), answer)
	refusal, isRefusal := errors.AsType[*stepup.APIError](err)
	switch {
	case err == nil && sendsCode(cred.Kind):
		f.sends.answered(ctx, id)
	case isRefusal && strings.HasSuffix(refusal.Code, "verification_attempts"):
		return errs.Mark(err, errCodeUsedUp)
	case isRefusal && isWrongAnswer(refusal):
		return errs.Mark(err, stepup.ErrInvalidCode)
	}
	return err
}

// isWrongAnswer reports whether Dynamic refused an answer for a reason that has no
// error of its own, as it does a bad signature.
func isWrongAnswer(refusal *stepup.APIError) bool {
	return refusal.Unwrap() == nil &&
		(refusal.Status == http.StatusBadRequest || refusal.Status == http.StatusUnprocessableEntity)
}
