package manual_test

import (
	"bytes"
	"os/exec"
	"strings"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

// A newcomer gets a session from the program in first-steps.md, and gives it to the README's.
func TestFirstProgramsOfTheManualSignInAndStepUp(t *testing.T) {
	const origin, code = "http://localhost:3000", "042917"
	sandbox := stepuptest.New(t)
	sandbox.Configure(stepuptest.Settings{OTP: code, Origins: []string{origin}})
	user := sandbox.NewUser()
	spare := user.Add(stepup.Credential{Kind: stepup.KindSocial, Provider: "github", Username: "ada"})
	command := func(page string, args ...string) *exec.Cmd {
		cmd := exec.Command(firstProgram(t, page), args...)
		cmd.Env = []string{
			"DYNAMIC_BASE_URL=" + sandbox.BaseURL,
			"DYNAMIC_ENVIRONMENT_ID=" + sandbox.EnvironmentID,
			"DYNAMIC_ORIGIN=" + origin,
		}
		return cmd
	}

	var session bytes.Buffer
	signIn := command("docs/first-steps.md", user.Email)
	signIn.Stdout = &session
	screen := rig.StartTerminal(t, signIn)
	screen.Answer("Code (", code+"\r")
	screen.Expect("Confirm that you want to allow credential:link.")
	screen.Answer("Code (", code+"\r")
	screen.Expect("the step-up is done")
	rig.OK(t, signIn.Wait())

	unlink := command("README.md", spare)
	unlink.Env = append(unlink.Env, "DYNAMIC_SESSION="+strings.TrimSpace(session.String()))
	screen = rig.StartTerminal(t, unlink)
	screen.Expect("Confirm that you want to unlink github account ada.")
	screen.Answer("Code (", code+"\r")
	screen.Expect(" email " + user.Email)
	rig.OK(t, unlink.Wait())
	rig.Equal(t, len(sandbox.Requests("POST verify/unlink")), 1)
}
