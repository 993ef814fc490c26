// Package node is the real [mpc.Party]. It runs Dynamic's MPC library, which is a
// package for Node, in a child process.
//
// The library is under Dynamic's terms of service, so it is not part of this
// module. On Linux or macOS, with Node 20 or later, install it yourself:
//
//	npm install @dynamic-labs-wallet/node@0.0.198 --prefix .
//
// The child gets each job over a pipe. It gets no session, token or API key, and
// none of this process's environment. What it prints is discarded.
//
// No real ceremony has been run with this package, because that needs Dynamic's
// relay. The tests check what the library is given, and what is made of its results.
package node

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/mpc"
)

const keySize = 32

var signatureSizes = map[stepup.Chain]int{stepup.ChainEVM: 65, stepup.ChainSolana: 64}

// Party runs ceremonies in one Node process, many at a time. It is safe for
// concurrent use, and one serves all of a program's wallets.
//
// If the process crashes, the jobs that it had fail, and the next job starts
// another. A job whose context ends returns at once, but the library cannot stop
// its ceremony. If that is still going 30 seconds later, new jobs go to a new
// process, and the old one ends once its other jobs are done.
type Party struct{ supervisor *supervisor }

var _ mpc.Party = (*Party)(nil)

// Start starts Node and waits until the library has loaded, which takes about a
// second. ctx bounds only that wait. The process ends with [Party.Close], or with
// this program, however that exits.
//
// The error matches ErrNotInstalled if Node or the library is missing, and
// errors.ErrUnsupported on a system other than Linux and macOS.
func Start(ctx context.Context, cfg Config) (*Party, error) {
	cfg, err := cfg.resolve()
	if err != nil {
		return nil, fmt.Errorf("node: %w", err)
	}
	s := newSupervisor(cfg)
	if _, err := s.call(ctx, request{Operation: opLoad}); err != nil {
		s.close()
		if _, exited := errors.AsType[exitError](err); exited {
			err = nodeMissing(err)
		}
		return nil, fmt.Errorf("node: %w", err)
	}
	return &Party{s}, nil
}

// Close ends the process, and waits until it is gone. Jobs that are running fail,
// and so do later ones. It always returns nil.
func (p *Party) Close() error {
	p.supervisor.close()
	return nil
}

// Sign implements [mpc.Party]. An EVM signature is as the library made it: v
// counts from 27, and s may be high.
func (p *Party) Sign(ctx context.Context, job mpc.Job) ([]byte, error) {
	result, err := p.run(ctx, opSign, job)
	if err != nil {
		return nil, err
	}
	return decodeResult("signature", result, signatureSizes[job.Chain])
}

// ExportID implements [mpc.Party].
func (p *Party) ExportID(ctx context.Context, job mpc.Job) (string, error) {
	return p.run(ctx, opExportID, job)
}

// Export implements [mpc.Party].
func (p *Party) Export(ctx context.Context, job mpc.Job) ([]byte, error) {
	result, err := p.run(ctx, opExport, job)
	if err != nil {
		return nil, err
	}
	sizes := []int{keySize}
	if job.Chain == stepup.ChainSolana {
		sizes = append(sizes, 2*keySize) // Solana's tools put the public key after it
	}
	key, err := decodeResult("key", result, sizes...)
	if err != nil {
		return nil, err
	}
	return key[:keySize:keySize], nil
}

// BackupHeader returns the two headers that Dynamic's clients send to the host that
// keeps the backups of shares. wallet.Open calls it when it restores a share. The
// values are read from the installed package, with no request to Dynamic.
//
// The error matches ErrNotInstalled if the package lacks them. It can still sign.
func (p *Party) BackupHeader(ctx context.Context) (http.Header, error) {
	r, err := p.supervisor.call(ctx, request{Operation: opBackupHeader})
	if err == nil && r.AppID == "" {
		cause := errors.New("it lacks the header values that restoring a share needs")
		err = packageMissing(p.supervisor.cfg.Dir, cause)
	}
	if err != nil {
		return nil, fmt.Errorf("node: %w", err)
	}
	return http.Header{"X-Evervault-App-Id": {r.AppID}, "X-Evervault-Api-Key": {r.APIKey}}, nil
}

func (p *Party) run(ctx context.Context, op operation, job mpc.Job) (string, error) {
	req, err := newRequest(op, job)
	if err != nil {
		return "", fmt.Errorf("node: %w", err)
	}
	req.Relay = p.supervisor.cfg.Relay
	r, err := p.supervisor.call(ctx, req)
	switch {
	case err != nil:
		return "", fmt.Errorf("node: %w", err)
	case r.Error != "":
		return "", fmt.Errorf("node: Dynamic's MPC library failed: %s", scrub(r.Error, req.Share))
	case r.Result == "":
		return "", badResult("result")
	}
	return r.Result, nil
}

func decodeResult(what, digits string, sizes ...int) ([]byte, error) {
	data, err := hex.DecodeString(strings.TrimPrefix(digits, "0x"))
	if err != nil || !slices.Contains(sizes, len(data)) {
		return nil, badResult(what)
	}
	return data, nil
}

func badResult(what string) error {
	const format = "node: Dynamic's MPC library gave a %s in an unknown form: check that its version is %s"
	return fmt.Errorf(format, what, packageVersion)
}

// Format prints the party without its child's environment.
func (p *Party) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "node.Party{Dir: %q}", p.supervisor.cfg.Dir)
}
