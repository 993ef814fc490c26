package stepuptest_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

func TestRouteLimitsCountEachKindOfRequestApart(t *testing.T) {
	type request struct{ route, body string }
	kinds := []struct {
		limit    int
		requests []request
	}{
		{3, []request{
			{rig.Send, `{"email":"a@example.com"}`},
			{"POST smsVerifications/create", `{"isoCountryCode":"US","phoneCountryCode":"1","phoneNumber":"5551234242"}`},
			{"PUT users", `{"email":"b@example.com"}`},
		}},
		{10, []request{{"GET nonce", ""}, {"GET nonces?count=1", ""}}},
		{10, []request{{"POST emailVerifications/signin", "{}"}, {"POST providers/github/signIn", "{}"}}},
	}
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		for _, on := range []bool{false, true, true} {
			r.Configure(stepuptest.Settings{RouteLimits: on})
			for _, kind := range kinds {
				for i := range kind.limit + len(kind.requests) {
					req := kind.requests[i%len(kind.requests)]
					refused := post(r, req.route, req.body).Status == http.StatusTooManyRequests
					rig.Equal(t, refused, on && i >= kind.limit)
				}
			}
			rig.Equal(t, post(r, "PUT users", `{"alias":"ada"}`).Status, http.StatusOK)
			r.Advance(time.Minute)
		}
	})
}
