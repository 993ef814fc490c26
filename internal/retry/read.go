// Package retry retries reads, keeps writes from being sent twice, puts a deadline on
// each attempt, and lets a request's body be sent again.
package retry

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/hashicorp/go-retryablehttp"
)

const (
	// Two retries ride out a dropped connection or a restarting server. More
	// would only eat into Dynamic's limit of 60 requests in 10 seconds.
	maxRetries = 2
	minBackoff = 50 * time.Millisecond
	maxBackoff = 200 * time.Millisecond
)

// IsRead reports whether a request with this method is safe to repeat.
func IsRead(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == ""
}

// Read calls send, and calls it again after a connection error or a 5xx, unless
// send marks its error as Permanent. It returns the last response as it came.
func Read(req *http.Request, send func() (*http.Response, error)) (*http.Response, error) {
	attempts := 0
	checkRetry := func(ctx context.Context, resp *http.Response, err error) (bool, error) {
		attempts++
		again := attempts <= maxRetries && shouldRetry(ctx, resp, err)
		if again && resp != nil {
			// go-retryablehttp would read the body to its end, which may never come.
			_ = resp.Body.Close()
			resp.Body = http.NoBody
		}
		return again, nil
	}
	client := retryablehttp.Client{
		HTTPClient: &http.Client{
			Transport:     sender(send),
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
		RetryMax:     maxRetries,
		RetryWaitMin: minBackoff,
		RetryWaitMax: maxBackoff,
		CheckRetry:   checkRetry,
		Backoff:      retryablehttp.LinearJitterBackoff,
		ErrorHandler: retryablehttp.PassthroughErrorHandler,
	}
	bare := &http.Request{Method: req.Method, URL: req.URL, Header: http.Header{}}
	resp, err := client.Do(&retryablehttp.Request{Request: bare.WithContext(req.Context())})
	if err == nil {
		return resp, nil
	}
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err // without the URL, whose query may be private
	}
	return nil, err
}

// Permanent marks an error that another attempt would not mend.
func Permanent(err error) error { return permanent{err} }

type permanent struct{ error }

func (p permanent) Unwrap() error { return p.error }

// sender is a transport that builds its own request for each attempt.
type sender func() (*http.Response, error)

func (send sender) RoundTrip(*http.Request) (*http.Response, error) { return send() }

func shouldRetry(ctx context.Context, resp *http.Response, err error) bool {
	// A 429 is waited out by the caller, for reads and writes alike.
	if errors.As(err, new(permanent)) || err == nil && resp.StatusCode == http.StatusTooManyRequests {
		return false
	}
	// The policy's own error is the context's, which the attempt reports too.
	retry, _ := retryablehttp.DefaultRetryPolicy(ctx, resp, err)
	return retry
}
