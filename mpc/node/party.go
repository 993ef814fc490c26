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
// If the process crashes, the jobs that it had begun fail, because a room serves only
// one ceremony. A new process runs the others, and all later ones. A job is
// offered to three processes at most.
//
// A job whose context ends returns at once, so give every job a deadline. The library
// cannot stop the ceremony, though. If that is still going 30 seconds later, new jobs
// go to a new process, and the old one ends once its other jobs are done. This also
// replaces a process that has frozen.
//
// The process ignores SIGINT, SIGTERM and SIGHUP, which a terminal or systemd sends to
// it as well as to your program. So your program can finish its signatures first.
type Party struct{ supervisor *supervisor }

var _ mpc.Party = (*Party)(nil)

// Start starts Node and waits until the library has loaded, which takes about a
// second. ctx bounds only that wait. The process ends with [Party.Close], or with
// this program, however that exits.
//
// The error matches ErrNotInstalled if Node or the library is missing, or if the
// library lacks what this package calls. It then names the version that was found. On a
// system other than Linux and macOS, the error matches errors.ErrUnsupported.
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

// Ready reports whether the process answers and has loaded the library, for a health
// check. It starts a new process if the last one has died, and makes no request to
// Dynamic. Give ctx a deadline, because a frozen process never answers.
func (p *Party) Ready(ctx context.Context) error {
	if _, err := p.supervisor.call(ctx, request{Operation: opLoad}); err != nil {
		return fmt.Errorf("node: %w", err)
	}
	return nil
}

// Version returns the version of Dynamic's library that the latest process was started
// with, such as "0.0.198". It is "unknown" if the library's package.json gives none.
func (p *Party) Version() string { return p.supervisor.libraryVersion() }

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
	return p.decodeResult("signature", result, signatureSizes[job.Chain])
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
	key, err := p.decodeResult("key", result, sizes...)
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
		cause := "it lacks the header values that restoring a share needs"
		err = packageUnusable(p.supervisor.cfg.Dir, p.Version(), cause)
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
		return "", libraryFailure(r.Error)
	case r.Result == "":
		return "", p.badResult("result")
	}
	return r.Result, nil
}

func (p *Party) decodeResult(what, digits string, sizes ...int) ([]byte, error) {
	data, err := hex.DecodeString(strings.TrimPrefix(digits, "0x"))
	if err != nil || !slices.Contains(sizes, len(data)) {
		return nil, p.badResult(what)
	}
	return data, nil
}

func (p *Party) badResult(what string) error {
	const format = "node: Dynamic's MPC library gave a %s in an unknown form: " +
		"its version is %s, and the tested one is %s"
	return fmt.Errorf(format, what, p.Version(), testedVersion)
}

// Format prints the party without its child's environment.
func (p *Party) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "node.Party{Dir: %q}", p.supervisor.cfg.Dir)
}
