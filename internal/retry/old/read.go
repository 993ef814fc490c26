// Package retry is the layer below step-up. It retries reads, keeps writes from
// being sent twice, and puts a deadline on each attempt.
package retry

import (
	"context"
	"errors"
	"log/slog"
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

// Read sends req, which has no body, and retries it on connection errors, 429
// and 5xx. It returns the last response as it came. Before each retry it calls
// proceed, whose error ends the attempts.
func Read(base http.RoundTripper, req *http.Request, log *slog.Logger, proceed func() error) (*http.Response, error) {
	client := retryablehttp.Client{
		HTTPClient: &http.Client{
			// The wrapper hides CloseIdleConnections, which go-retryablehttp
			// would call on the pool that all clients share.
			Transport:     struct{ http.RoundTripper }{base},
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
		RetryMax:     maxRetries,
		RetryWaitMin: minBackoff,
		RetryWaitMax: maxBackoff,
		CheckRetry:   shouldRetry,
		Backoff:      backoff,
		PrepareRetry: func(*http.Request) error {
			log.DebugContext(req.Context(), "retrying a read")
			return proceed()
		},
		ErrorHandler: retryablehttp.PassthroughErrorHandler,
	}
	req.RequestURI = "" // set on a request that a proxy passes on, and refused by http.Client
	resp, err := client.Do(&retryablehttp.Request{Request: req})
	if err == nil {
		return resp, nil
	}
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err // without the URL, whose query may be private
	}
	return nil, err
}

func shouldRetry(ctx context.Context, resp *http.Response, err error) (bool, error) {
	if err == nil && resp.StatusCode == http.StatusTooManyRequests {
		_, ok := Patience(ctx, resp)
		return ok, nil
	}
	// The policy's own error is the context's, which the attempt reports too.
	retry, _ := retryablehttp.DefaultRetryPolicy(ctx, resp, err)
	return retry, nil
}

func backoff(low, high time.Duration, attempt int, resp *http.Response) time.Duration {
	if resp != nil && resp.StatusCode == http.StatusTooManyRequests {
		wait, _ := After(resp)
		return wait
	}
	return retryablehttp.LinearJitterBackoff(low, high, attempt, nil)
}
