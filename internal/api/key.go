package api

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/rawsig"
	"github.com/stepup-go/stepup/internal/wire"
)

const headerDeviceNonce = "X-Dynamic-Device-Nonce"

// Key is the device key or the session key.
type Key struct {
	name   string // of its setting, for errors
	signer crypto.Signer
	public string // the compressed point, in hex
}

// NewKey checks that signer is a P-256 key. It returns nil for a nil signer.
func NewKey(name string, signer crypto.Signer) (*Key, error) {
	if signer == nil {
		return nil, nil
	}
	point, err := guard.Call(name, func() ([]byte, error) { // a key that is cut short panics
		public, ok := signer.Public().(*ecdsa.PublicKey)
		if !ok || public.Curve != elliptic.P256() {
			return nil, errors.ErrUnsupported
		}
		return public.Bytes() // 04, x, y
	})
	if err != nil {
		return nil, errs.Invalid("%s must be an ECDSA key on P-256", name)
	}
	point[0] = 2 + point[64]&1 // the compressed form has y's parity, then x
	return &Key{name, signer, hex.EncodeToString(point[:33])}, nil
}

// sign returns the signature of text as r‖s, in hex.
func (k *Key) sign(ctx context.Context, text string) (string, error) {
	signature, err := guard.Go(ctx, "it", func() ([]byte, error) {
		return rawsig.Sign(k.signer, crypto.SHA256, []byte(text))
	})
	if err != nil {
		return "", fmt.Errorf("stepup: signing with %s: %w", k.name, err)
	}
	return hex.EncodeToString(signature), nil
}

// bind adds the key to the body of a sign-in. A nil key leaves the body as it is.
func (k *Key) bind(body []byte) ([]byte, error) {
	if k == nil {
		return body, nil
	}
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(body, &fields); err != nil || fields == nil {
		return body, err
	}
	fields["sessionPublicKey"] = json.RawMessage(`"` + k.public + `"`)
	return json.Marshal(fields)
}

// signedNonce fetches a nonce for one attempt of r, and signs it with key.
func (c *Client) signedNonce(r *Request, key *Key) (nonce, signature string, err error) {
	var fresh wire.Nonces
	call := Call{Method: http.MethodGet, Path: "nonces?count=1", Out: &fresh, Places: r.Places}
	if _, err := c.Do(r.Context(), call); err != nil {
		return "", "", err
	}
	if len(fresh.Nonces) == 0 {
		return "", "", fmt.Errorf("stepup: the server gave no nonce for %s to sign", key.name)
	}
	signature, err = key.sign(r.Context(), fresh.Nonces[0])
	return fresh.Nonces[0], signature, err
}

// deviceHeaders proves the device key, if there is one and r's route takes that.
// Otherwise it returns nil.
func (c *Client) deviceHeaders(r *Request) (http.Header, error) {
	if c.deviceKey == nil || !r.Route.Is(signsDevice) || r.HTTP.Header[headerDeviceNonce] != nil {
		return nil, nil
	}
	nonce, signature, err := c.signedNonce(r, c.deviceKey)
	if err != nil {
		return nil, err
	}
	return http.Header{
		headerDeviceNonce:               {nonce},
		"X-Dynamic-Device-Publickey":    {c.deviceKey.public},
		"X-Dynamic-Device-Signed-Nonce": {signature},
	}, nil
}
