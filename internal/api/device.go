package api

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"

	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/rawsig"
	"github.com/stepup-go/stepup/internal/wire"
)

const headerDeviceNonce = "X-Dynamic-Device-Nonce"

// deviceHeaders fetches and signs a nonce, if there is a device key and r's route
// takes one. Otherwise it returns nil.
func (c *Client) deviceHeaders(r *Request) (http.Header, error) {
	if c.deviceKey == nil || !r.Route.Is(signsDevice) || r.HTTP.Header[headerDeviceNonce] != nil {
		return nil, nil
	}
	var fresh wire.Nonces
	_, err := c.Do(r.Context(), Call{Method: http.MethodGet, Path: "nonces?count=1", Out: &fresh, Places: r.Places})
	if err != nil {
		return nil, err
	}
	if len(fresh.Nonces) == 0 {
		return nil, errors.New("stepup: the server gave no nonce for the device key")
	}
	return signNonce(r.Context(), c.deviceKey, fresh.Nonces[0])
}

func signNonce(ctx context.Context, key crypto.Signer, nonce string) (http.Header, error) {
	signature, err := guard.Go(ctx, "it", func() ([]byte, error) { return rawsig.Sign(key, crypto.SHA256, []byte(nonce)) })
	if err != nil {
		return nil, fmt.Errorf("stepup: signing with the device key: %w", err)
	}
	point, err := key.Public().(*ecdsa.PublicKey).Bytes() // 04, x, y
	if err != nil {
		return nil, fmt.Errorf("stepup: the device key: %w", err)
	}
	point[0] = 2 + point[64]&1 // the compressed form has y's parity, then x
	return http.Header{
		headerDeviceNonce:               {nonce},
		"X-Dynamic-Device-Publickey":    {hex.EncodeToString(point[:33])},
		"X-Dynamic-Device-Signed-Nonce": {hex.EncodeToString(signature)},
	}, nil
}
