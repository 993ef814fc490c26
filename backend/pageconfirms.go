package backend

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/approval"
	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/tokenstate"
)

// issueSlack is how much older than its challenge a token may look. Both times are
// cut to the second.
const issueSlack = time.Second

var errInvalidToken = errors.New("backend: the token was refused")

func refuseToken(reason string) error { return fmt.Errorf("%w because %s", errInvalidToken, reason) }

// pageConfirms lets one sign-in answer a challenge of Confirm with an elevated token
// that its page got from Dynamic. No request to Dynamic carries that token, so
// everything about it is checked here.
type pageConfirms struct {
	client   *stepup.Client
	userID   string
	verifier *verifier
	spent    spentTokens
	tokens   tokens
}

// offer lets c take a token, if ch is a challenge of Confirm. It does nothing on nil.
func (p *pageConfirms) offer(ctx context.Context, ch *stepup.Challenge, c *challengeV1) error {
	if p == nil {
		return nil
	}
	saved, err := approval.ReadChallenge([]byte(c.StepUp))
	if err != nil || saved.Binding != approval.ForConfirm(ch.Operation.Action, ch.Operation.Target) {
		return err
	}
	c.SpentID, err = p.spent.open(ctx, saved.SavedAt())
	return err
}

// approve spends token, and stores the approval that c asked for. In that order, a
// failure can waste a token but cannot let it serve twice.
func (p *pageConfirms) approve(ctx context.Context, c challengeV1, token string) error {
	if p == nil || c.SpentID == "" {
		return refuseToken("the challenge takes no token")
	}
	saved, err := approval.ReadChallenge([]byte(c.StepUp))
	if err != nil {
		return err
	}
	read, err := p.verifier.verifySignature(ctx, token)
	if errors.Is(err, stepup.ErrSessionExpired) {
		return refuseToken("it is not a JWT that this environment signed")
	} else if err != nil {
		return err
	}
	ch, now, err := p.resume(ctx, c)
	if err != nil {
		return err
	}
	if err := p.checkClaims(read, ch.Scopes, saved.SavedAt(), now); err != nil {
		return err
	}
	if err := awaitAge(ctx, read.IssuedAt.Time, now); err != nil {
		return err
	}
	// The digest leaves the signature out, so that no other spelling of it counts as new.
	signed := token[:strings.LastIndexByte(token, '.')]
	spent := spentTokenV1{digestOf(signed), read.ExpiresAt.Time}
	if err := p.spent.spend(ctx, c.SpentID, spent, now); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lateWriteTimeout)
	defer cancel()
	approved := approval.New(saved.Binding, now)
	return p.tokens.change(ctx, func(state *tokenstate.State) error {
		state.Add(approved, now)
		return nil
	})
}

// awaitAge waits until a token is too old for any challenge that opens from then on. Only
// then may it be spent. If the store loses the record of that, the challenges that are open
// refuse the token because their record has gone, and later ones because of its age.
func awaitAge(ctx context.Context, issued, now time.Time) error {
	const tooOld = issueSlack + time.Second
	if wait := issued.Add(tooOld).Sub(now); wait > 0 {
		return retry.Sleep(ctx, min(wait, 2*tooOld)) // it is longer only if the clocks disagree
	}
	return nil
}

// resume returns the challenge and the time on Dynamic's clock, if Dynamic accepts the
// session and the challenge has not expired.
func (p *pageConfirms) resume(ctx context.Context, c challengeV1) (*stepup.Challenge, time.Time, error) {
	if err := checkSession(ctx, p.client); err != nil {
		return nil, time.Time{}, err
	}
	ch, err := p.client.ResumeChallenge(ctx, []byte(c.StepUp))
	if err != nil {
		return nil, time.Time{}, err
	}
	// The client has just read Dynamic's clock, and dates what it saves by it.
	text, err := ch.Save()
	if err != nil {
		return nil, time.Time{}, err
	}
	saved, err := approval.ReadChallenge(text)
	return ch, saved.SavedAt(), err
}

func (p *pageConfirms) checkClaims(c *claims.Claims, scopes []stepup.Scope, opened, now time.Time) error {
	lacks := func(scope stepup.Scope) bool { return !slices.Contains(c.Scopes(), string(scope)) }
	switch {
	case c.SessionID != "" && !c.HasSingleUseClaim():
		return refuseToken("it is a session")
	case c.Subject != p.userID:
		return refuseToken("it is not this user's")
	case c.EnvironmentID != "" && c.EnvironmentID != p.verifier.environmentID:
		return refuseToken("it is another environment's")
	case slices.ContainsFunc(scopes, lacks):
		return refuseToken("it lacks the challenge's scope")
	case !now.Before(claims.Time(c.ExpiresAt)):
		return refuseToken("it has expired, or has no expiry")
	case claims.Time(c.NotBefore).After(now.Add(issueSlack)):
		return refuseToken("it is not valid yet")
	case claims.Time(c.IssuedAt).Before(opened.Add(-issueSlack)):
		return refuseToken("it is older than the challenge, or has no date")
	}
	return nil
}
