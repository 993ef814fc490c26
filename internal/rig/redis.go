package rig

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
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
		addr := freeAddr(t)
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

// StartRedisCluster starts a Cluster of one node, which has every slot.
func StartRedisCluster(t testing.TB) *Redis {
	t.Helper()
	_, busPort, _ := strings.Cut(freeAddr(t), ":")
	server := StartRedis(t,
		"--cluster-enabled", "yes", "--cluster-port", busPort, "--cluster-announce-ip", "127.0.0.1")
	conn := Must(net.Dial("tcp", server.Addr))(t)
	defer func() { _ = conn.Close() }()
	OK(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	Must(io.WriteString(conn, "CLUSTER ADDSLOTSRANGE 0 16383\r\n"))(t)
	replies := bufio.NewReader(conn)
	// Redis tells nobody when the Cluster is up. Until then a read is an error, not nil.
	for tick := time.Tick(50 * time.Millisecond); Must(replies.ReadString('\n'))(t) != "$-1\r\n"; <-tick {
		Must(io.WriteString(conn, "GET none\r\n"))(t)
	}
	return server
}

func freeAddr(t testing.TB) string {
	l := Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	OK(t, l.Close())
	return l.Addr().String()
}

// LossyNetwork dials connections to Redis that can lose a script's reply.
type LossyNetwork struct{ meanwhile atomic.Pointer[func()] }

// LoseNextReply lets the next script run, calls meanwhile, and then ends the script's
// connection in place of its reply.
func (n *LossyNetwork) LoseNextReply(meanwhile func()) { n.meanwhile.Store(&meanwhile) }

// Dial is for go-redis's Options.Dialer.
func (n *LossyNetwork) Dial(ctx context.Context, network, addr string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, addr)
	if err != nil {
		return nil, err
	}
	return &lossyConn{Conn: conn, network: n}, nil
}

type lossyConn struct {
	net.Conn
	network           *LossyNetwork
	sentScript, ended bool
}

func (c *lossyConn) Write(p []byte) (int, error) {
	c.sentScript = bytes.Contains(p, []byte("\r\neval"))
	return c.Conn.Write(p)
}

func (c *lossyConn) Read(p []byte) (int, error) {
	if c.ended {
		return 0, io.EOF
	}
	n, err := c.Conn.Read(p)
	if err == nil && c.sentScript && !bytes.HasPrefix(p[:n], []byte("-NOSCRIPT")) {
		if meanwhile := c.network.meanwhile.Swap(nil); meanwhile != nil {
			(*meanwhile)()
			c.ended = true
			return 0, io.EOF
		}
	}
	return n, err
}
