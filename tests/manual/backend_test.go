package manual_test

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stepup-go/stepup/internal/rig"
)

func TestProgramOfTheGuideGuardsAWithdrawal(t *testing.T) {
	r := rig.New(t)
	free := rig.Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	addr := free.Addr().String()
	rig.OK(t, free.Close())
	server := exec.CommandContext(t.Context(), firstProgram(t, "docs/backend.md"))
	server.Env = []string{
		"PORT=" + strings.TrimPrefix(addr, "127.0.0.1:"),
		"DYNAMIC_ENVIRONMENT_ID=" + r.EnvironmentID,
		"DYNAMIC_BASE_URL=" + r.BaseURL,
	}
	rig.OK(t, server.Start())
	exited := make(chan struct{})
	go func() { _ = server.Wait(); close(exited) }()
	t.Cleanup(func() { <-exited })
	// The program tells nobody when it listens.
	for poll := time.Tick(10 * time.Millisecond); ; <-poll {
		select {
		case <-exited:
			t.Fatalf("the server ended with %v", server.ProcessState)
		default:
		}
		if conn, err := net.Dial("tcp", addr); err == nil {
			conn.Close()
			break
		}
	}
	post := func(path, body string) (int, string) {
		req := rig.Must(http.NewRequest(http.MethodPost, "http://"+addr+path, strings.NewReader(body)))(t)
		req.Header.Set("Authorization", "Bearer "+r.Cfg.Session)
		return rig.Do(t, http.DefaultTransport, req)
	}

	var ch struct {
		Challenge   string
		AvailableAt time.Time
		Credentials []struct{ ID string }
	}
	status, body := post("/withdraw/5", "")
	rig.Equal(t, status, http.StatusForbidden)
	rig.OK(t, json.Unmarshal([]byte(body), &ch))
	rig.Equal(t, ch.AvailableAt.Sub(r.Now()).Round(time.Hour), 24*time.Hour) // the user is new

	r.Advance(25 * time.Hour)
	r.Cfg = r.User.Config()
	_, body = post("/withdraw/5", "")
	rig.OK(t, json.Unmarshal([]byte(body), &ch))
	post("/proofs", fmt.Sprintf(`{"challenge":%q,"credential":%q}`, ch.Challenge, ch.Credentials[0].ID))
	post("/proofs", fmt.Sprintf(`{"challenge":%q,"answer":%q}`, ch.Challenge, r.Inbox(r.User.Email)[0].Code))
	_, body = post("/withdraw/5", "")
	rig.Equal(t, body, "paid "+r.User.ID+"\n")
}
