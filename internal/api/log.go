package api

import (
	"cmp"
	"log/slog"
	"net/http"
	"time"

	"github.com/stepup-go/stepup/internal/text"
)

// Log writes one line about a decision for r, with its user, scope and route.
func (c *Client) Log(level slog.Level, message string, r *Request, more ...slog.Attr) {
	logRequest(c.log, level, message, r, more...)
}

func logRequest(log *slog.Logger, level slog.Level, message string, r *Request, more ...slog.Attr) {
	if !log.Enabled(r.Context(), level) {
		return
	}
	var attrs []slog.Attr
	if r.User != "" {
		attrs = append(attrs, slog.String("user", r.User))
	}
	if r.Scope != "" {
		attrs = append(attrs, slog.String("scope", r.Scope))
	}
	attrs = append(attrs, slog.String("route", text.Scrub(r.String())))
	log.LogAttrs(r.Context(), level, message, append(attrs, more...)...)
}

// logAttempt logs the end of one attempt. resp is nil if there was no response.
func logAttempt(log *slog.Logger, r *Request, resp *http.Response, took time.Duration) {
	attrs := []slog.Attr{slog.Int("attempt", r.attempts), slog.Duration("duration", took)}
	if resp == nil {
		logRequest(log, slog.LevelDebug, "request failed", r, attrs...)
		return
	}
	logRequest(log, slog.LevelDebug, "request answered", r, append(ResponseAttrs(r, resp), attrs...)...)
}

// ResponseAttrs returns a response's status and request id, for the log.
func ResponseAttrs(r *Request, resp *http.Response) []slog.Attr {
	return []slog.Attr{slog.Int("status", resp.StatusCode), slog.String("request_id", text.Scrub(requestID(r, resp)))}
}

func requestID(r *Request, resp *http.Response) string {
	return cmp.Or(resp.Header.Get(headerRequestID), resp.Header.Get("X-Request-Id"), r.HTTP.Header.Get(headerRequestID))
}
