package backend

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
)

// challengeReply asks the page for a proof.
type challengeReply struct {
	Error       string           `json:"error"`
	Challenge   string           `json:"challenge"`
	Operation   string           `json:"operation"`
	Scopes      []stepup.Scope   `json:"scopes"`
	Credentials []credentialJSON `json:"credentials"`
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
	client     *stepup.Client
	methods    methods
	challenges challenges
	sends      sends
}

// open stores the challenge of a call that needs a proof.
func (f *flow) open(ctx context.Context, ch *stepup.Challenge) (*challengeReply, error) {
	saved, err := f.saveOwn(ctx, ch)
	if err != nil {
		return nil, err
	}
	reply := &challengeReply{
		Error: "step_up_required", Challenge: rand.Text(), Operation: ch.Operation.String(), Scopes: ch.Scopes,
	}
	for _, cred := range ch.Credentials {
		if f.methods.find(cred) != nil {
			reply.Credentials = append(reply.Credentials, credentialJSON{cred.ID, cred.Kind, cred.String()})
		}
	}
	if len(reply.Credentials) == 0 {
		return nil, stepup.ErrNoMethod
	}
	return reply, f.challenges.add(ctx, challengeV1{ID: reply.Challenge, StepUp: string(saved)})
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
	c := challengeV1{ID: rand.Text()}
	pending, err := f.sends.begin(ctx, c.ID, cred.Kind, func(ctx context.Context) (*stepup.Pending, error) {
		return f.client.BeginLink(ctx, identity)
	})
	if err != nil || pending == nil {
		return nil, err
	}
	if err := c.setPending(pending); err != nil {
		return nil, err
	}
	return &linkReply{c.ID, cred.Kind, pending.Data()}, f.challenges.add(ctx, c)
}

// choose begins the proof of a credential, or begins it again, and returns what
// the page needs for it. A link has one credential, and ignores credentialID.
func (f *flow) choose(ctx context.Context, id, credentialID string) (data string, err error) {
	c, err := f.challenges.get(ctx, id)
	if err != nil {
		return "", err
	}
	pending, err := c.pending()
	if err != nil {
		return "", err
	}
	cred := pending.Credential()
	begin := func(ctx context.Context) (*stepup.Pending, error) {
		return f.client.Resend(ctx, pending, f.methods.find(cred))
	}

	isResend := c.StepUp == "" || sendsCode(cred.Kind) && cred.ID == credentialID
	if !isResend && credentialID == "" {
		return "", errs.Invalid("backend: post a credential to choose it, or an answer to finish")
	}
	if !isResend {
		ch, err := f.client.ResumeChallenge(ctx, []byte(c.StepUp))
		if err != nil {
			return "", err
		}
		i := slices.IndexFunc(ch.Credentials, func(offered stepup.Credential) bool {
			return offered.ID == credentialID && f.methods.find(offered) != nil
		})
		if i < 0 {
			return "", errs.Invalid("backend: the challenge does not list that credential")
		}
		cred = ch.Credentials[i]
		begin = func(ctx context.Context) (*stepup.Pending, error) {
			return ch.Begin(ctx, cred, f.methods.find(cred))
		}
	}
	next, err := f.sends.begin(ctx, id, cred.Kind, begin)
	if err != nil || next == nil {
		return "", err
	}
	if err := c.setPending(next); err != nil {
		return "", err
	}
	return next.Data(), f.challenges.replace(ctx, c)
}

// answer finishes a challenge. It takes the challenge out of the store first, so
// that two requests cannot both finish it, and puts it back if the answer fails.
func (f *flow) answer(ctx context.Context, id, answer string) error {
	c, err := f.challenges.take(ctx, id)
	if err != nil {
		return err
	}
	if err = f.finish(ctx, c, answer); err == nil {
		return nil
	}
	if restoreErr := f.challenges.restore(ctx, c); restoreErr != nil {
		return restoreErr
	}
	return err
}

func (f *flow) finish(ctx context.Context, c challengeV1, answer string) error {
	if c.Pending == "" {
		if _, err := f.client.ResumeChallenge(ctx, []byte(c.StepUp)); err != nil {
			return err
		}
		return errs.Invalid("backend: choose a credential before answering")
	}
	pending, err := c.pending()
	if err != nil {
		return err
	}
	cred := pending.Credential()
	err = f.client.Finish(ctx, pending, f.methods.find(cred), answer)
	if err == nil && sendsCode(cred.Kind) {
		f.sends.answered(ctx, c.ID)
	}
	if refusal, ok := errors.AsType[*stepup.APIError](err); ok && strings.HasSuffix(refusal.Code, "verification_attempts") {
		return errs.Mark(err, errCodeUsedUp)
	}
	if isWrongAnswer(err) {
		return errs.Mark(err, stepup.ErrInvalidCode)
	}
	return err
}

// isWrongAnswer reports whether Dynamic refused an answer for a reason that has no
// error of its own, as it does a bad signature.
func isWrongAnswer(err error) bool {
	refusal, ok := errors.AsType[*stepup.APIError](err)
	return ok && refusal.Unwrap() == nil &&
		(refusal.Status == http.StatusBadRequest || refusal.Status == http.StatusUnprocessableEntity)
}
