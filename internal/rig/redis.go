package rig

import (
	"bufio"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
)

// Redis is a redis-server on a loopback port.
type Redis struct {
	Addr    string
	Process *os.Process
	// Kill ends the server as a crash would, and waits until it is gone.
	Kill func()
}

// StartRedis starts a server that saves nothing and ends with the test. Its
// args come last on the command line, so they override those defaults.
func StartRedis(t testing.TB, args ...string) *Redis {
	t.Helper()
	binary := Need(t, "redis-server")
	for range 5 { // another test may take the port first
		l := Must(net.Listen("tcp", "127.0.0.1:0"))(t)
		addr := l.Addr().String()
		OK(t, l.Close())
		host, port, _ := strings.Cut(addr, ":")
		defaults := []string{"--bind", host, "--port", port, "--save", "", "--dir", t.TempDir()}
		cmd := exec.Command(binary, append(defaults, args...)...) //nolint:gosec // the test's own arguments
		out := Must(cmd.StdoutPipe())(t)
		OK(t, cmd.Start())
		kill := sync.OnceFunc(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
		t.Cleanup(kill)
		for lines := bufio.NewScanner(out); lines.Scan(); {
			if strings.Contains(lines.Text(), "Ready to accept connections") {
				go func() { _, _ = io.Copy(io.Discard, out) }()
				return &Redis{Addr: addr, Process: cmd.Process, Kill: kill}
			}
		}
	}
	t.Fatal("redis-server did not start")
	return nil
}
