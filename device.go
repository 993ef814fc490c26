package stepup

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/stepup-go/stepup/internal/rawsig"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

const headerDeviceNonce = "X-Dynamic-Device-Nonce"

// deviceRoutes are those on which Dynamic's own client signs a nonce.
var deviceRoutes = []string{
	"refresh", "verify", "verify/link", "verify/merge", "verify/transfer", "wallets/verify",
	"emailVerifications/signin", "emailVerifications/verify", "smsVerifications/signin", "smsVerifications/verify",
	"externalAuth/signin", "providers/*/signIn", "farcaster/signin", "farcaster/verify", "telegram/verify",
	"deviceRegistration", "deviceRegistrations", "deviceRegistrations/*",
	// Missing from that list, but a device cannot be known at sign-in without it.
	"wallets/signin",
}

func checkDeviceKey(key crypto.Signer) error {
	if key == nil {
		return nil
	}
	if public, ok := key.Public().(*ecdsa.PublicKey); !ok || public.Curve != elliptic.P256() {
		return errors.New("Config.DeviceKey must be an ECDSA key on P-256")
	}
	return nil
}

// signDevice adds the device headers to a request whose route takes them.
func (c *Client) signDevice(ctx context.Context, login, path string, header http.Header) error {
	key := c.cfg.DeviceKey
	if key == nil || !matchAny(deviceRoutes, path) || header[headerDeviceNonce] != nil {
		return nil
	}
	var fresh wire.Nonces
	if _, err := c.fetch(ctx, call{method: http.MethodGet, path: "nonces?count=1", pinned: true, out: &fresh}); err != nil {
		return err
	}
	if len(fresh.Nonces) == 0 {
		return errors.New("stepup: the server gave no nonce for the device key")
	}
	signature, err := rawsig.Sign(key, crypto.SHA256, []byte(fresh.Nonces[0]))
	if err != nil {
		return fmt.Errorf("stepup: signing with the device key: %w", err)
	}
	point, err := key.Public().(*ecdsa.PublicKey).Bytes() // 04, x, y
	if err != nil {
		return fmt.Errorf("stepup: the device key: %w", err)
	}
	point[0] = 2 + point[64]&1 // the compressed form has y's parity, then x
	header.Set(headerDeviceNonce, fresh.Nonces[0])
	header.Set("X-Dynamic-Device-Publickey", hex.EncodeToString(point[:33]))
	header.Set("X-Dynamic-Device-Signed-Nonce", hex.EncodeToString(signature))
	return c.stillSignedIn(ctx, login) // the nonce took a while
}

// RegisterDevice finishes a sign-in that failed with ErrDeviceRegistration. It
// takes the link that Dynamic emailed, or the token in it. Config.DeviceKey
// must be the key that began the sign-in.
func (c *Client) RegisterDevice(ctx context.Context, link string) error {
	if c.cfg.DeviceKey == nil {
		return errors.New("stepup: RegisterDevice needs Config.DeviceKey")
	}
	if link = text.Trim(link); strings.Contains(link, "://") {
		u, err := url.Parse(link)
		if err != nil {
			return errors.New("stepup: the registration link is not a URL")
		}
		link = u.Query().Get("deviceRegistrationToken")
	}
	token, err := cleanSecret("stepup: the link's deviceRegistrationToken", link)
	if err != nil {
		return err
	}
	a, began := c.arrival(), c.renewal.unregistered.Load()
	res, err := c.fetch(ctx, call{
		method: http.MethodPost, path: "deviceRegistration", pinned: true, as: began,
		header: http.Header{"X-Dynamic-Device-Registration-Token": {token}}, secrets: []string{token},
	})
	if err != nil {
		return err
	}
	if began != nil && res.User != nil && res.User.ID != began.user {
		return errors.New("stepup: the registration link is for another user than the one signing in")
	}
	return c.admit(ctx, res, a)
}
