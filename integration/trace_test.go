package integration

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

func TestEveryRequestOfAStepUpIsAChildOfTheCallersSpan(t *testing.T) {
	r, spans := rig.New(t), tracetest.NewSpanRecorder()
	provider := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))
	r.Cfg.Base = otelhttp.NewTransport(r.Cfg.Base, otelhttp.WithTracerProvider(provider))
	r.Configure(stepuptest.Settings{OTP: "918273"})
	r.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, SingleUse: true})
	r.Inject(stepuptest.Fault{Route: "GET users", Status: 503})
	r.Inject(stepuptest.Fault{Route: rig.Export, Status: 403, Body: `{"error":"Elevated access token required"}`})
	c, delegation := r.Client(), r.User.Delegation()
	r.Advance(61 * time.Minute) // so the refresh, which runs on its own goroutine, is traced too

	ctx, caller := provider.Tracer("app").Start(t.Context(), "export")
	rig.OK(t, r.Export(ctx, c),
		rig.Closed(c.OpenSigningRoom(ctx, stepup.SignRequest{WalletID: r.User.WalletID, Message: "m", Delegation: delegation})))
	r.Count("POST refresh", 1)

	rig.Equal(t, len(spans.Ended()), len(r.Requests("")))
	for _, span := range spans.Ended() {
		rig.Equal(t, span.Parent().SpanID(), caller.SpanContext().SpanID())
		shown := fmt.Sprint(span.Name(), span.Status(), span.Events())
		for _, attribute := range span.Attributes() {
			shown += " " + attribute.Value.String()
		}
		rig.Equal(t, strings.Contains(shown, r.BaseURL), true)
		for _, secret := range []string{"eyJ", "918273", delegation.APIToken, delegation.WalletAPIKey} {
			if strings.Contains(shown, secret) {
				t.Errorf("a span holds a secret: %s", shown)
			}
		}
	}
}
