package node

import (
	"bufio"
	"context"
	_ "embed" // for the script
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"sync"
	"time"

	"github.com/stepup-go/stepup/internal/errs"
)

//go:embed child.mjs
var script string

// drainLimit is how long replies are read after the process has ended. The pipe
// normally ends with it, but not if a process that it started holds the pipe too,
// as the helper of a version manager's script may.
const drainLimit = time.Second

// errNotBegun marks the error of a request that the library surely never saw.
var errNotBegun = errors.New("the request was not begun")

// child is one Node process. It matches replies to requests, and knows nothing of
// what they mean.
type child struct {
	kill     context.CancelFunc
	requests chan []byte
	exited   chan struct{} // closed once the process is gone and its replies are delivered
	exitErr  error         // set before exited is closed
	readAll  bool          // likewise: every line that the process wrote has been read

	mu      sync.Mutex
	lastID  uint64
	pending map[uint64]*exchange
}

// exchange is a request that awaits its reply.
type exchange struct {
	replies chan reply
	begun   bool // others may read it once the child has exited
}

// startChild starts a process that is killed when ctx ends. It does not wait for
// the package to load: requests queue in the pipe meanwhile.
func startChild(ctx context.Context, cfg Config) (*child, error) {
	requestsIn, requestsOut, requestsErr := os.Pipe()
	repliesIn, repliesOut, repliesErr := os.Pipe()
	defer closeAll(requestsIn, repliesOut) // the child has its own copies
	if err := errors.Join(requestsErr, repliesErr); err != nil {
		closeAll(requestsOut, repliesIn)
		return nil, err
	}

	ctx, kill := context.WithCancel(ctx)
	//nolint:gosec // the app chose the program, and the script is ours
	cmd := exec.CommandContext(ctx, cfg.Node, "--input-type=module", "--eval", script)
	// Its output is left unconnected, because the library may log a share.
	cmd.Dir, cmd.Env, cmd.ExtraFiles = cfg.Dir, cfg.Env, []*os.File{requestsIn, repliesOut}
	// Nothing is written to this pipe. The script exits when it closes, which
	// happens in Wait, or when this process ends.
	_, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		kill()
		closeAll(requestsOut, repliesIn)
		return nil, nodeMissing(err)
	}

	c := &child{
		kill:     kill,
		requests: make(chan []byte),
		exited:   make(chan struct{}),
		pending:  map[uint64]*exchange{},
	}
	go func() {
		var writer, reader sync.WaitGroup
		writer.Go(func() { c.write(ctx, requestsOut) })
		reader.Go(func() { c.readAll = c.read(repliesIn) })
		context.AfterFunc(ctx, func() { closeAll(requestsOut, repliesIn) }) // unblocks both
		_ = cmd.Wait()
		_ = repliesIn.SetReadDeadline(time.Now().Add(drainLimit))
		reader.Wait() // it ends ctx
		writer.Wait()
		c.exitErr = exitError{cmd.ProcessState.String()}
		close(c.exited)
	}()
	return c, nil
}

func closeAll(files ...*os.File) {
	for _, file := range files {
		_ = file.Close()
	}
}

// exitError says how the process ended.
type exitError struct{ state string }

func (e exitError) Error() string { return "the Node process ended with " + e.state }

func (c *child) write(ctx context.Context, pipe *os.File) {
	defer closeAll(pipe)
	for {
		select {
		case line := <-c.requests:
			if _, err := pipe.Write(line); err != nil {
				return
			}
		case <-ctx.Done():
			return
		}
	}
}

// read delivers replies, and reports whether it reached the end of the pipe. A process
// that writes anything else, or a line of more than 64 KiB, is killed.
func (c *child) read(pipe *os.File) bool {
	defer closeAll(pipe)
	defer c.kill()
	lines := bufio.NewScanner(pipe)
	for lines.Scan() {
		var r reply
		if json.Unmarshal(lines.Bytes(), &r) != nil {
			return false
		}
		c.deliver(r)
	}
	return lines.Err() == nil
}

// send hands a request to the process.
func (c *child) send(ctx context.Context, req request) (*exchange, error) {
	sent := &exchange{replies: make(chan reply, 1)}
	req.ID = c.add(sent)
	line, err := json.Marshal(req)
	if err == nil {
		select {
		case c.requests <- append(line, '\n'):
			return sent, nil
		case <-c.exited:
			err = errs.Mark(c.exitErr, errNotBegun)
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	c.remove(req.ID)
	return nil, err
}

// wait returns the reply to a request that was sent.
func (c *child) wait(ctx context.Context, sent *exchange) (reply, error) {
	select {
	case r := <-sent.replies:
		return r, nil
	case <-ctx.Done():
		return reply{}, ctx.Err()
	case <-c.exited:
	}
	switch {
	case len(sent.replies) > 0: // it answered first
		return <-sent.replies, nil
	case c.readAll && !sent.begun: // the request was still in the pipe
		return reply{}, errs.Mark(c.exitErr, errNotBegun)
	}
	return reply{}, c.exitErr
}

func (c *child) running() bool {
	select {
	case <-c.exited:
		return false
	default:
		return true
	}
}

func (c *child) add(sent *exchange) uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastID++
	c.pending[c.lastID] = sent
	return c.lastID
}

func (c *child) remove(id uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pending, id)
}

func (c *child) deliver(r reply) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch sent := c.pending[r.ID]; {
	case sent == nil:
	case r.Begun:
		sent.begun = true
	default:
		delete(c.pending, r.ID)
		sent.replies <- r
	}
}
