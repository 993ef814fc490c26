package api

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/pace"
	"github.com/stepup-go/stepup/internal/retry"
)

// ErrNoPlace marks the error of a request that the pacer could not send in time.
var ErrNoPlace = errors.New("the pacer has no place")

// maxPause is Dynamic's longest window. One absurd Retry-After must not stop a
// whole server for longer.
const maxPause = 5 * time.Minute

// pacing applies a pacer, which may be nil, to the requests that Dynamic limits.
type pacing struct {
	pacer    *pace.Pacer
	log      *slog.Logger
	newError func(Refusal) error
}

func (p pacing) applies(r *Request) bool { return p.pacer != nil && r.Area == SDK }

// acquire waits until r may be sent. After a nil error, call done.
func (p pacing) acquire(r *Request) (delayed bool, err error) {
	if !p.applies(r) {
		return false, nil
	}
	ctx := r.Context()
	delayed, err = p.pacer.Acquire(ctx, retry.Deadline(ctx), r.Route.Pattern, r.Places)
	return delayed, p.explain(ctx, err)
}

func (p pacing) done(r *Request, sent bool) {
	if p.applies(r) {
		p.pacer.Done(sent)
	}
}

// pause holds later requests back, after a 429 for r. If r's route has a limit of its
// own, the 429 is taken to be for that. If it was not, the next request gets one too.
func (p pacing) pause(r *Request, wait time.Duration) {
	switch wait = min(max(wait, time.Second), maxPause); {
	case !p.applies(r):
	case r.Route.Is(ownLimit | SignsIn):
		p.pacer.PauseRoute(r.Route.Pattern, wait)
	default:
		p.pacer.Pause(wait)
	}
}

// Reserve holds places in the pacer for requests that are soon to be made. It
// returns nil if there is no pacer.
func (c *Client) Reserve(ctx context.Context, requests int) (*pace.Reservation, error) {
	places, err := c.pacing.pacer.Reserve(ctx, retry.Deadline(ctx), requests)
	return places, c.pacing.explain(ctx, err)
}

// explain turns the pacer's refusal into the error that a 429 would give.
func (p pacing) explain(ctx context.Context, err error) error {
	late, ok := errors.AsType[*pace.DeadlineError](err)
	if !ok {
		return err
	}
	p.log.InfoContext(ctx, "pacer cannot meet the deadline", "wait", late.Wait)
	return errs.Mark(p.newError(Refusal{
		Status: http.StatusTooManyRequests, Kind: errs.ErrRateLimited,
		Message:    "from Config.Pacer, and not from Dynamic: the request could not be sent before its deadline",
		RetryAfter: late.Wait.Truncate(time.Second) + time.Second,
	}), ErrNoPlace)
}
