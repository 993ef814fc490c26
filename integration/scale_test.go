package integration

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
)

// The sandbox's RSA signatures would hide the client's own costs, so these run
// over canned replies.
func cannedClient(t testing.TB, prompt stepup.Prompt) *stepup.Client {
	var serial atomic.Int64
	return rig.Must(stepup.New(stepup.Config{
		EnvironmentID: "env", Session: rig.JWT(jwt.MapClaims{"sub": "user"}), Prompt: prompt,
		Base: rig.RoundTripFunc(func(req *http.Request) (*http.Response, error) {
			_, _ = io.Copy(io.Discard, req.Body)
			body := `{"roomId":"room"}`
			switch {
			case strings.HasSuffix(req.URL.Path, "/check"):
				body = `{"isRequired":true,"credentials":[{"id":"device","type":"totp"}]}`
			case strings.HasSuffix(req.URL.Path, "/totp"):
				body = `{"elevatedAccessToken":"` + rig.JWT(jwt.MapClaims{"scope": "wallet:export", "iat": 0, "exp": 300, "jti": fmt.Sprint(serial.Add(1))}) + `"}`
			}
			return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(body))}, nil
		}),
	}))(t)
}

var anyCode = stepup.Auto(mfa.TOTP(func(context.Context, stepup.CodeRequest) (string, error) { return "123456", nil }))

func cannedExport(t testing.TB, c *stepup.Client) error {
	return rig.Closed(c.ExportWallet(t.Context(), stepup.ExportRequest{WalletID: "wallet", ExportID: "export"}))
}

// loads are each a piece of work at its usual size. They also run at ten times that.
var loads = []struct {
	name  string
	usual int
	run   func(t testing.TB, n int)
}{
	{"callers", 200, func(t testing.TB, n int) { // in line for a single-use scope
		c := cannedClient(t, anyCode)
		rig.OK(t, rig.All(n, func(int) error { return cannedExport(t, c) })...)
	}},
	{"tokens", 50, func(t testing.TB, n int) { // all held at once, and then spent
		c := cannedClient(t, nil)
		ch := rig.Must(c.Check(t.Context(), stepup.ScopeWalletExport))(t)
		for range n {
			rig.OK(t, anyCode(t.Context(), ch))
		}
		for range n {
			rig.OK(t, cannedExport(t, c))
		}
	}},
	{"KiB-buffered", 100, sendKiB},
	{"KiB-streamed", 2048, sendKiB},
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) { clear(p); return len(p), nil }

func sendKiB(t testing.TB, n int) {
	req := rig.Must(http.NewRequestWithContext(t.Context(), http.MethodPut, "https://app.dynamicauth.com/api/v0/sdk/env/users", io.LimitReader(zeros{}, int64(n)<<10)))(t)
	rig.Do(t, cannedClient(t, nil).Transport(), req)
}

func BenchmarkScale(b *testing.B) {
	for _, load := range loads {
		for _, n := range []int{load.usual, 10 * load.usual} {
			b.Run(fmt.Sprint(load.name, "=", n), func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					load.run(b, n)
				}
				b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*n), "ns/each")
			})
		}
	}
}

func TestMemoryGrowsNoFasterThanTheWork(t *testing.T) {
	for _, load := range loads {
		allocated := func(n int) float64 {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			load.run(t, n)
			runtime.ReadMemStats(&after)
			return float64(after.TotalAlloc - before.TotalAlloc)
		}
		allocated(load.usual) // fills the caches of encoding/json
		// Buffers grow in steps, so ten times the work may take a little over ten times the bytes.
		if growth := allocated(10*load.usual) / allocated(load.usual); growth > 12 {
			t.Errorf("%s: ten times the work allocates %.1f times the bytes", load.name, growth)
		}
	}
}
