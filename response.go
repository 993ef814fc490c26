package stepup

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strings"
	"time"

	retry "github.com/stepup-go/stepup/internal/retry/old"
	rewind "github.com/stepup-go/stepup/internal/rewind/old"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

const (
	maxReply = 4 << 20
	// maxFailure is how much of an error body is read. Dynamic's are a line long.
	maxFailure = 64 << 10
)

var errReplyTooLarge = errors.New("the reply is over the limit of 4 MiB")

// peekFailure reads the start of an error body, and puts it back.
func peekFailure(resp *http.Response) wire.Failure {
	if resp.Body == nil {
		return wire.Failure{}
	}
	head, err := io.ReadAll(io.LimitReader(resp.Body, maxFailure))
	if err != nil {
		resp.Body = brokenBody{resp.Body, err}
	}
	resp.Body = rewind.Prepend(head, resp.Body)
	return wire.ParseFailure(head)
}

// brokenBody repeats to the caller an error that peekFailure met first.
type brokenBody struct {
	io.Closer
	err error
}

func (b brokenBody) Read([]byte) (int, error) { return 0, b.err }

func discard(resp *http.Response) {
	if resp.Body != nil {
		_ = resp.Body.Close()
	}
}

// reply is the response to one of the client's own calls.
type reply struct {
	*http.Response
	sent    *session // the session that the call carried, or nil
	secrets []string // what the call carried that an error must not repeat
}

func (r reply) mediaType() string {
	mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	return mediaType
}

// read returns the body of a successful reply, which is JSON or empty.
func (r reply) read() ([]byte, error) {
	defer discard(r.Response)
	body, err := io.ReadAll(io.LimitReader(r.Body, maxReply+1))
	switch {
	case err != nil:
		return nil, r.unsure(fmt.Errorf("reading the reply: %w", err))
	case len(body) > maxReply:
		return nil, r.unsure(errReplyTooLarge)
	case len(body) > 0 && !json.Valid(body):
		return nil, r.unsure(r.apiError(wire.Failure{Message: r.notJSON()}))
	}
	return body, nil
}

// decode fills out from a body that read returned. The decoder's own error is
// left out, since it can quote the body.
func (r reply) decode(body []byte, out any) error {
	if json.Unmarshal(body, out) != nil {
		return r.unsure(r.apiError(wire.Failure{Message: "the reply does not have the expected fields"}))
	}
	return nil
}

func (r reply) notJSON() string {
	return "the reply is not Dynamic's JSON but has content type " + cmp.Or(r.mediaType(), "none") + "; check BaseURL and any proxy"
}

// unsure marks the failure of a write that the server may have carried out.
func (r reply) unsure(err error) error {
	if retry.IsRead(r.Request.Method) {
		return err
	}
	return fmt.Errorf("%w: %w", err, ErrOutcomeUnknown)
}

// refusal is the one place where a response that is no success becomes an error.
func (r reply) refusal() error {
	defer discard(r.Response)
	failure := peekFailure(r.Response)
	if failure == (wire.Failure{}) {
		failure.Message = http.StatusText(r.StatusCode)
		if mediaType := r.mediaType(); mediaType != "" && mediaType != "application/json" {
			failure.Message += ": " + r.notJSON()
		}
	}
	err := r.apiError(failure)
	if r.StatusCode >= http.StatusInternalServerError {
		return r.unsure(err)
	}
	return err
}

func (r reply) apiError(f wire.Failure) *APIError {
	id := cmp.Or(r.Header.Get(headerRequestID), r.Header.Get("X-Request-Id"), r.Request.Header.Get(headerRequestID))
	e := &APIError{
		Status:    r.StatusCode,
		Code:      text.Scrub(f.Code, r.secrets...),
		Message:   text.Scrub(f.Message, r.secrets...),
		RequestID: text.Scrub(id, r.secrets...),
		kind:      r.kindOf(f),
	}
	e.RetryAfter, _ = retry.After(r.Response)
	e.RetryAfter = e.RetryAfter.Round(time.Second)
	return e
}

// kindOf returns the sentinel that a failure stands for, if any.
func (r reply) kindOf(f wire.Failure) error {
	switch {
	case r.StatusCode == http.StatusTooManyRequests:
		return ErrRateLimited
	case errorCodes[f.Code] != nil:
		return errorCodes[f.Code]
	case r.StatusCode == http.StatusUnauthorized && r.sent != nil:
		return ErrSessionExpired
	case r.StatusCode == http.StatusForbidden && f.WantsStepUp():
		return ErrStepUpRequired
	case r.StatusCode == http.StatusConflict, strings.HasPrefix(f.Code, "user_has_already_account"):
		return ErrConflict
	}
	return nil
}
