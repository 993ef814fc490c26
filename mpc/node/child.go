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
)

//go:embed child.mjs
var script string

// drainLimit is how long replies are read after the process has ended. The pipe
// normally ends with it, but not if a process that it started holds the pipe too,
// as the helper of a version manager's script may.
const drainLimit = time.Second

// child is one Node process. It matches replies to requests, and knows nothing of
// what they mean.
type child struct {
	kill     context.CancelFunc
	requests chan []byte
	exited   chan struct{} // closed once the process is gone and its replies are delivered
	exitErr  error         // set before exited is closed

	mu      sync.Mutex
	lastID  uint64
	pending map[uint64]chan<- reply
}

// startChild starts a process that is killed when ctx ends. It does not wait for
// the package to load: requests queue in the pipe meanwhile.
func startChild(ctx context.Context, cfg Config) (*child, error) {
	if err := findPackage(cfg.Dir); err != nil {
		return nil, err
	}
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
		pending:  map[uint64]chan<- reply{},
	}
	go func() {
		var writer, reader sync.WaitGroup
		writer.Go(func() { c.write(ctx, requestsOut) })
		reader.Go(func() { c.read(repliesIn) })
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

// read delivers replies until the pipe ends. A process that writes anything else,
// or a line of more than 64 KiB, is killed.
func (c *child) read(pipe *os.File) {
	defer closeAll(pipe)
	defer c.kill()
	for lines := bufio.NewScanner(pipe); lines.Scan(); {
		var r reply
		if json.Unmarshal(lines.Bytes(), &r) != nil {
			return
		}
		if waiter := c.take(r.ID); waiter != nil {
			waiter <- r
		}
	}
}

// send hands a request to the process, and returns where its reply will arrive.
func (c *child) send(ctx context.Context, req request) (<-chan reply, error) {
	replies := make(chan reply, 1)
	req.ID = c.add(replies)
	line, err := json.Marshal(req)
	if err == nil {
		select {
		case c.requests <- append(line, '\n'):
			return replies, nil
		case <-c.exited:
			err = c.exitErr
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	c.take(req.ID)
	return nil, err
}

// wait returns the reply to a request that was sent.
func (c *child) wait(ctx context.Context, replies <-chan reply) (reply, error) {
	select {
	case r := <-replies:
		return r, nil
	case <-ctx.Done():
		return reply{}, ctx.Err()
	case <-c.exited:
		if len(replies) > 0 { // it answered first
			return <-replies, nil
		}
		return reply{}, c.exitErr
	}
}

func (c *child) running() bool {
	select {
	case <-c.exited:
		return false
	default:
		return true
	}
}

func (c *child) add(waiter chan<- reply) uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastID++
	c.pending[c.lastID] = waiter
	return c.lastID
}

func (c *child) take(id uint64) chan<- reply {
	c.mu.Lock()
	defer c.mu.Unlock()
	waiter := c.pending[id]
	delete(c.pending, id)
	return waiter
}
