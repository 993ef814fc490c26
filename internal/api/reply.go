package api

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"mime"
	"net/http"
	"time"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// maxBody bounds a call's body, and its reply.
const maxBody = 4 << 20

var errReplyTooLarge = errors.New("the reply is over the limit of 4 MiB")

// Refusal is an error from Dynamic, or a reply that could not be understood. Its
// text is safe to show.
type Refusal struct {
	Status                   int
	Code, Message, RequestID string
	RetryAfter               time.Duration
	// Kind is the sentinel error that it stands for, or nil.
	Kind error
}

// Reply is the response to a Call.
type Reply struct {
	*http.Response
	request *Request
	step    string
	secrets []string
	client  *Client
}

// Result is what any reply may hold beside its own fields.
type Result struct {
	// Session is a new JWT, from the body or from a cookie. It may be empty.
	Session string
	Token   string
	User    *wire.User
	// Date is the reply's Date header.
	Date string
}

// Result reads the reply, and decodes it into out if that is not nil.
func (r *Reply) Result(out any) (Result, error) {
	body, err := r.read()
	if err == nil && out != nil {
		err = r.decode(body, out)
	}
	if err != nil {
		return Result{}, r.Wrap(err)
	}
	if r.request.Area == Backup {
		return Result{}, nil // that host has no say about the session
	}
	var common wire.Verified
	_ = json.Unmarshal(body, &common) // most replies have none of these fields
	if common.RP != nil {
		common.User = nil
	}
	var cookie string
	for _, c := range r.Cookies() {
		if c.Name == SessionCookie && c.MaxAge >= 0 {
			cookie = c.Value
		}
	}
	session := cmp.Or(common.Session(), cookie)
	if session != "" {
		r.client.headers.cookie.Store(cookie != "")
	}
	return Result{session, common.ElevatedAccessToken, common.User, r.Header.Get("Date")}, nil
}

// Wrap says which call err came from.
func (r *Reply) Wrap(err error) error {
	if IsForPerson(err) {
		return errs.Step("", err)
	}
	return errs.Step(r.step, err)
}

func (r *Reply) mediaType() string {
	mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	return mediaType
}

// read returns the body of a successful reply, which is JSON or empty.
func (r *Reply) read() ([]byte, error) {
	defer Discard(r.Response)
	body, err := io.ReadAll(io.LimitReader(r.Body, maxBody+1))
	switch {
	case err != nil:
		return nil, r.unknownOutcome(fmt.Errorf("reading the reply: %w", errs.Mark(err, errs.ErrNoReply)))
	case len(body) > maxBody:
		return nil, r.unknownOutcome(errReplyTooLarge)
	case len(body) > 0 && !json.Valid(body):
		return nil, r.unknownOutcome(r.errorFor(wire.Failure{Message: r.notJSON()}))
	}
	return body, nil
}

// decode fills out from a body. The decoder's own error is left out, since it can
// quote the body.
func (r *Reply) decode(body []byte, out any) error {
	if json.Unmarshal(body, out) != nil {
		return r.unknownOutcome(r.errorFor(wire.Failure{Message: "the reply does not have the expected fields"}))
	}
	return nil
}

func (r *Reply) notJSON() string {
	setting := "BaseURL"
	if r.request.Area == Backup {
		setting = "BackupURL"
	}
	return "the reply is not Dynamic's JSON but has content type " + cmp.Or(r.mediaType(), "none") +
		"; check " + setting + " and any proxy"
}

// unknownOutcome marks the failure of a write that the server may have carried out.
func (r *Reply) unknownOutcome(err error) error {
	if retry.IsRead(r.request.HTTP.Method) || r.request.Route.Is(readOnly) {
		return err
	}
	logRequest(r.client.log, slog.LevelWarn, "outcome unknown", r.request, ResponseAttrs(r.request, r.Response)...)
	return r.request.unknownOutcome(err)
}

// refusal is the one place where a response that is no success becomes an error.
func (r *Reply) refusal() error {
	defer Discard(r.Response)
	failure := r.request.Failure.Failure
	if failure == (wire.Failure{}) {
		failure = peekFailure(r.request.Context(), r.Response).Failure
	}
	if failure == (wire.Failure{}) {
		failure.Message = http.StatusText(r.StatusCode)
		if mediaType := r.mediaType(); mediaType != "" && mediaType != "application/json" {
			failure.Message += ": " + r.notJSON()
		}
	}
	err := r.errorFor(failure)
	if r.StatusCode >= http.StatusInternalServerError {
		return r.unknownOutcome(err)
	}
	return err
}

func (r *Reply) errorFor(f wire.Failure) error {
	wait, _ := retry.After(r.Response)
	return r.client.newError(Refusal{
		Status:     r.StatusCode,
		Code:       text.Scrub(f.Code, r.secrets...),
		Message:    text.Scrub(f.Message, r.secrets...),
		RequestID:  text.Scrub(requestID(r.request, r.Response), r.secrets...),
		RetryAfter: wait.Round(time.Second),
		Kind:       Failure{f}.sentinel(r.request, r.StatusCode),
	})
}
