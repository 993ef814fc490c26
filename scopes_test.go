package stepup_test

import (
	"context"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

func TestKeyShareRouteAsksForItsOwnScopeWhereDelegationIsNotGated(t *testing.T) {
	for route, want := range map[string]stepup.Scope{
		"POST waas/w/refresh": "wallet:refresh", "POST waas/w/reshare": "wallet:reshare",
	} {
		r := rig.New(t)
		r.SetPolicy("wallet:delegate", stepuptest.Policy{})
		var asked stepup.Scope
		r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
			asked = ch.Scopes[0]
			return r.Answer(ctx, ch)
		}
		status, _ := rig.Do(t, r.Client().Transport(), r.Request(t.Context(), route, `{}`))
		rig.Equal(t, asked, want)
		rig.Equal(t, status, 501) // the sandbox's answer from behind the gate
	}
}
