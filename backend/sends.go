package backend

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/loopback"
)

// sendLimit is how many codes one sign-in may have sent in a span of time.
type sendLimit struct {
	codes          int
	per            time.Duration
	unansweredOnly bool
}

// sendLimitsFor returns the limits for the API at baseURL. Dynamic has documented
// three codes a minute for a whole IP address, so a sign-in gets two of them. The
// sandbox has no such limit to share, and a test types in codes faster than a person.
func sendLimitsFor(baseURL string) []sendLimit {
	if u, ok := api.ParsePlainURL(baseURL); ok && loopback.Is(u.Hostname()) {
		return []sendLimit{{codes: 2, per: time.Minute, unansweredOnly: true}, {codes: 20, per: sendsLife}}
	}
	return []sendLimit{{codes: 2, per: time.Minute}}
}

const (
	sendsLife = 10 * time.Minute
	// sendTimeout ends a send that waits in a pacer while the minute still counts it.
	sendTimeout = 50 * time.Second
)

// errNotBegun marks the failure of a step that comes before a code is asked for.
var errNotBegun = errors.New("backend: the proof was not begun")

// sendV1 is the stored form of one emailed or texted code.
type sendV1 struct {
	At        time.Time `json:"at"`
	Challenge string    `json:"challenge"`
	Answered  bool      `json:"answered,omitempty"`
}

// sends counts the codes that one sign-in has had sent, in the order that it asked.
type sends struct {
	record[[]sendV1]
	limits []sendLimit
	now    func() time.Time
}

func sendsOf(store Store, signIn string, limits []sendLimit, now func() time.Time) sends {
	return sends{record[[]sendV1]{store, "sends:" + signIn}, limits, now}
}

func sendsCode(kind stepup.Kind) bool { return kind == stepup.KindEmail || kind == stepup.KindPhone }

// beginFunc begins a proof. It returns nil if there is nothing to prove.
type beginFunc func(context.Context) (*stepup.Pending, error)

// begin runs a function that begins a proof. If that kind of proof sends a code,
// it runs only within the limits.
func (s sends) begin(ctx context.Context, challenge string, kind stepup.Kind,
	begin beginFunc) (*stepup.Pending, error) {
	if !sendsCode(kind) {
		return begin(ctx)
	}
	send := sendV1{At: s.now(), Challenge: challenge}
	if err := s.reserve(ctx, send); err != nil {
		return nil, err
	}
	bounded, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	pending, err := begin(bounded)
	s.edit(ctx, func(sent []sendV1) []sendV1 {
		i := slices.IndexFunc(sent, func(other sendV1) bool {
			return other.Challenge == challenge && other.At.Equal(send.At)
		})
		switch {
		case i < 0:
		case sentNothing(pending, err):
			sent = slices.Delete(sent, i, i+1)
		default:
			sent[i].At = s.now() // Dynamic's minute may have begun as late as this
		}
		return sent
	})
	return pending, err
}

// sentNothing reports whether a proof surely had no code sent: there was nothing to
// prove, the session or the proof has ended, or it stopped before it asked Dynamic for one.
func sentNothing(pending *stepup.Pending, err error) bool {
	if err == nil {
		return pending == nil
	}
	if isAnyOf(err, errNotBegun, stepup.ErrSessionExpired, stepup.ErrProofExpired) {
		return true
	}
	if _, asked := errors.AsType[*stepup.APIError](err); asked {
		return false
	}
	return isAnyOf(err, stepup.ErrStepUpRequired, stepup.ErrInvalidInput)
}

func (s sends) reserve(ctx context.Context, send sendV1) error {
	return s.update(ctx, func(sent *[]sendV1) (time.Duration, error) {
		if wait := s.waitAfter(*sent, send.At); wait > 0 {
			return 0, limitError{"this sign-in has asked for too many codes", wait}
		}
		old := func(other sendV1) bool { return send.At.Sub(other.At).Abs() >= sendsLife }
		*sent = append(slices.DeleteFunc(*sent, old), send)
		return sendsLife, nil
	})
}

// waitAfter returns how long it is until every limit has room for another code.
func (s sends) waitAfter(sent []sendV1, now time.Time) (wait time.Duration) {
	for _, limit := range s.limits {
		var ages []time.Duration
		for _, send := range sent {
			age := now.Sub(send.At) // negative if another replica's clock is ahead
			if age.Abs() < limit.per && (!send.Answered || !limit.unansweredOnly) {
				ages = append(ages, age)
			}
		}
		if slices.Sort(ages); len(ages) >= limit.codes {
			wait = max(wait, limit.per-ages[limit.codes-1])
		}
	}
	return wait
}

// answered records that the last code of a challenge was typed in, if a limit asks.
func (s sends) answered(ctx context.Context, challenge string) {
	if !slices.ContainsFunc(s.limits, func(l sendLimit) bool { return l.unansweredOnly }) {
		return
	}
	s.edit(ctx, func(sent []sendV1) []sendV1 {
		for i, send := range slices.Backward(sent) {
			if send.Challenge == challenge {
				sent[i].Answered = true
				break
			}
		}
		return sent
	})
}

// edit corrects the count, even if the page has gone. If the store fails, each code
// still counts for a minute from when it was asked for.
func (s sends) edit(ctx context.Context, change func([]sendV1) []sendV1) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lateWriteTimeout)
	defer cancel()
	_ = s.update(ctx, func(sent *[]sendV1) (time.Duration, error) {
		*sent = change(*sent)
		return sendsLife, nil
	})
}
