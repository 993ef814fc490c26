package main

import (
	"context"
	"encoding/json"
	"io"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
)

func TestFirstLineIsEnoughToSignIn(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	out, w := io.Pipe()
	done := rig.Go(func() error { return run(ctx, []string{"-enforce-sign"}, w) })
	var line map[string]string
	rig.OK(t, json.NewDecoder(out).Decode(&line))
	rig.Equal(t, len(line), 4)

	c := rig.Must(stepup.New(stepup.Config{BaseURL: line["baseUrl"], EnvironmentID: line["environmentId"]}))(t)
	rig.OK(t, c.SignIn(ctx, reauth.EmailIdentity(line["email"], func(context.Context, stepup.CodeRequest) (string, error) { return line["otp"], nil })))
	rig.Equal(t, rig.Must(c.Check(ctx, stepup.ScopeWalletSign))(t).Credentials[0].Email, line["email"])
	stop()
	rig.OK(t, <-done)
}

func TestBadArgumentsAreNamed(t *testing.T) {
	for arg, want := range map[string]string{"-otp=12": "six digits", "-addr=:80": "loopback", "extra": "unexpected argument"} {
		rig.Says(t, run(t.Context(), []string{arg}, io.Discard), want)
	}
}
