package wallet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/mpc"
)

const maxShare = 1 << 20

// access is what a ceremony needs beside its room.
type access struct {
	share mpc.Share
	// delegation is zero for the user's own wallet.
	delegation stepup.Delegation
}

func (a access) delegated() bool { return a.delegation != stepup.Delegation{} }

// accessFunc returns a wallet's access as it is now. Being a function, it also keeps
// the secrets out of fmt's reach.
type accessFunc func(context.Context) (access, error)

func fixedAccess(a access) accessFunc {
	return func(context.Context) (access, error) { return a, nil }
}

// currentAccess asks Config.Current each time.
func currentAccess(current func(context.Context) (mpc.Share, stepup.Delegation, error)) accessFunc {
	return func(ctx context.Context) (access, error) {
		return guard.Go(ctx, "wallet: Config.Current", func() (a access, err error) {
			if a.share, a.delegation, err = current(ctx); err != nil {
				return access{}, err
			}
			if a.share == (mpc.Share{}) {
				return access{}, errs.Invalid("wallet: Config.Current returned no share")
			}
			a.share, err = readShare(a.share)
			return a, err
		})
	}
}

// readShare returns a share as Dynamic's library takes it: out of the list in which
// Dynamic's Node SDK hands it over, and without the encoding of a file. A share that
// is not JSON is left alone, since another Party may have a form of its own.
func readShare(share mpc.Share) (mpc.Share, error) {
	given := share.Bytes()
	if len(given) > maxShare {
		return mpc.Share{}, errs.Invalid("wallet: the share is over the limit of 1 MiB")
	}
	decoded := text.Decode(given)
	switch {
	case strings.HasPrefix(decoded, "["):
		var list []json.RawMessage
		if json.Unmarshal([]byte(decoded), &list) != nil || len(list) == 0 {
			return mpc.Share{}, errs.Invalid("wallet: the list of shares is empty, damaged or cut off")
		}
		return mpc.NewShare(list[0]), nil
	case !strings.HasPrefix(decoded, "{") || json.Valid(given):
		return share, nil
	case !json.Valid([]byte(decoded)):
		return mpc.Share{}, errs.Invalid("wallet: the share is damaged or cut off: it is not whole JSON")
	}
	return mpc.NewShare([]byte(decoded)), nil
}

// checkForm has the Party look at a share that is not a JSON object, so that a wrong file
// fails before a proof is spent. ExportID joins no room. A Party may be unable to
// export at all, so only ErrInvalidInput counts.
func checkForm(ctx context.Context, party mpc.Party, job mpc.Job) error {
	if strings.HasPrefix(text.Decode(job.Share.Bytes()), "{") {
		return nil
	}
	_, err := guard.Go(ctx, "it", func() (string, error) { return party.ExportID(ctx, job) })
	if errors.Is(err, stepup.ErrInvalidInput) {
		return fmt.Errorf("wallet: Config.Share is not the JSON of a share: %w", stepup.ErrInvalidInput)
	}
	return ctx.Err()
}
