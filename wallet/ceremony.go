package wallet

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/mpc"
)

// ceremonies opens one wallet's rooms, and has the Party join them. It does not
// check what the Party returns. Results are strings, which the Party cannot
// change once they have been checked.
type ceremonies struct {
	client     *stepup.Client
	party      mpc.Party
	walletID   string
	delegation *stepup.Delegation // a pointer, so that fmt never reaches its secrets
	job        mpc.Job            // what every job of this wallet starts from
}

func (c *ceremonies) delegated() bool { return *c.delegation != stepup.Delegation{} }

func (c *ceremonies) sign(ctx context.Context, p payload) (string, error) {
	room, err := c.client.OpenSigningRoom(ctx, stepup.SignRequest{
		WalletID:    c.walletID,
		Delegation:  *c.delegation,
		Message:     p.message,
		IsFormatted: p.isDigest,
		Context:     p.context,
		Description: p.request.Description,
	})
	if err != nil {
		return "", err
	}
	job := c.newJob()
	job.Message = slices.Clone(p.input)
	return c.join(ctx, room, job, c.party.Sign)
}

func (c *ceremonies) export(ctx context.Context, description string) (string, error) {
	id, err := guard(ctx, func() (string, error) { return c.party.ExportID(ctx, c.newJob()) })
	if err != nil {
		return "", c.partyError(err)
	}
	room, err := c.client.ExportWallet(ctx, stepup.ExportRequest{
		WalletID: c.walletID, ExportID: id, Description: description,
	})
	if err != nil {
		return "", err
	}
	job := c.newJob()
	job.ExportID = id
	return c.join(ctx, room, job, c.party.Export)
}

func (c *ceremonies) newJob() mpc.Job {
	job := c.job
	job.Path = slices.Clone(job.Path)
	return job
}

// join runs one ceremony and closes its room. An error on the room's stream
// cancels the ceremony, and is what join returns.
func (c *ceremonies) join(
	ctx context.Context, room *stepup.Room, job mpc.Job,
	run func(context.Context, mpc.Job) ([]byte, error),
) (string, error) {
	defer func() { _ = room.Close() }() // the result does not depend on it
	job.RoomID = room.ID

	roomCtx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		if err := room.Wait(roomCtx); err != nil {
			cancel(err)
		}
	}()

	result, err := guard(roomCtx, func() (string, error) {
		result, err := run(roomCtx, job)
		return string(result), err
	})
	switch {
	case err == nil:
		return result, nil
	case ctx.Err() != nil:
		return "", fmt.Errorf("wallet: the ceremony was stopped: %w", ctx.Err())
	case roomCtx.Err() != nil:
		return "", context.Cause(roomCtx)
	}
	return "", c.partyError(err)
}

// partyError reports the Party's failure, without the share if it quotes that.
func (c *ceremonies) partyError(err error) error {
	if share := string(c.job.Share.Bytes()); strings.Contains(err.Error(), share) {
		err = errors.New(text.Scrub(err.Error(), share))
	}
	return fmt.Errorf("wallet: the ceremony failed: %w", err)
}

// guard calls code that is not ours: the Party, or Approve. It returns when ctx
// ends even if f does not, and turns a panic into an error.
func guard[T any](ctx context.Context, f func() (T, error)) (T, error) {
	var zero, result T
	if err := ctx.Err(); err != nil {
		return zero, err
	}
	done := make(chan error, 1)
	go func() {
		err := errors.New("it ended its goroutine without returning")
		defer func() {
			if value := recover(); value != nil {
				err = panicError(value)
			}
			done <- err
		}()
		result, err = f()
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return zero, ctx.Err()
	}
}

// panicError quotes only the runtime's own panics. Any other value could hold a
// share or a key.
func panicError(value any) error {
	if err, ok := value.(runtime.Error); ok {
		return fmt.Errorf("it panicked: %w", err)
	}
	return fmt.Errorf("it panicked with a value of type %T", value)
}
