package delegation

import (
	"context"
	"crypto"
	"fmt"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
)

// keySet is Config.Key and Config.OldKeys. A key may be a remote service, and its
// Decrypt takes no context, so it runs where a caller can stop waiting for it.
type keySet struct {
	current crypto.Decrypter
	old     []crypto.Decrypter
}

func newKeySet(current crypto.Decrypter, old []crypto.Decrypter) (keySet, error) {
	if err := checkKey(current); err != nil {
		return keySet{}, errs.Invalid("delegation: Config.Key %w", err)
	}
	keys := keySet{current: hide(current)}
	for i, key := range old {
		if err := checkKey(key); err != nil {
			return keySet{}, errs.Invalid("delegation: Config.OldKeys[%d] %w", i, err)
		}
		keys.old = append(keys.old, hide(key))
	}
	return keys, nil
}

// grant decrypts a delegation.
func (k keySet) grant(ctx context.Context, rec *record) (Grant, error) {
	return decrypting(ctx, rec, func() (Grant, error) {
		share, _, err := k.open(rec.Share)
		if err != nil {
			return Grant{}, err
		}
		apiKey, _, err := k.open(rec.APIKey)
		if err != nil {
			return Grant{}, err
		}
		return newGrant(rec, share.plaintext, apiKey.plaintext), nil
	})
}

// rewrap checks that a delegation decrypts, and returns a copy that needs only the
// current key. It returns nil if rec itself needs no other.
func (k keySet) rewrap(ctx context.Context, rec *record) (*record, error) {
	return decrypting(ctx, rec, func() (_ *record, err error) {
		next := *rec
		if next.Share, err = k.rewrapEnvelope(rec.Share); err != nil {
			return nil, err
		}
		if next.APIKey, err = k.rewrapEnvelope(rec.APIKey); err != nil {
			return nil, err
		}
		if next == *rec {
			return nil, nil
		}
		return &next, nil
	})
}

// rewrapEnvelope returns e itself if the current key opens it.
func (k keySet) rewrapEnvelope(e *envelope) (*envelope, error) {
	content, byOldKey, err := k.open(e)
	if err != nil || !byOldKey {
		return e, err
	}
	next, err := e.encryptedTo(k.current.Public(), content.aesKey)
	if err != nil {
		return nil, err
	}
	// The result replaces the only copy, so it must be seen to open.
	if _, err := next.open(k.current); err != nil {
		return nil, fmt.Errorf("Config.Key does not decrypt what was encrypted to it: %w", err)
	}
	return next, nil
}

// open tries each key. If all fail, the error is the current key's.
func (k keySet) open(e *envelope) (_ opened, byOldKey bool, _ error) {
	content, err := e.open(k.current)
	if err == nil {
		return content, false, nil
	}
	for _, key := range k.old {
		if content, err := e.open(key); err == nil {
			return content, true, nil
		}
	}
	return opened{}, false, err
}

func decrypting[T any](ctx context.Context, rec *record, f func() (T, error)) (T, error) {
	result, err := guard.Go(ctx, "the RSA key", f)
	if err != nil {
		err = fmt.Errorf("delegation: decrypting the share of wallet %s: %w", rec.WalletID, err)
	}
	return result, err
}
