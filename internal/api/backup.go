package api

import (
	"errors"
	"net/http"
	"strings"

	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/wire"
)

// CanRestore returns the reason why the backup host would refuse the session jwt, if
// one is known without asking. bound is true if the JWT names the session key.
func (c *Client) CanRestore(jwt string) (bound bool, err error) {
	if c.sessionKey == nil {
		return false, errs.Invalid("restoring a share needs Config.SessionKey, set before the sign-in. " +
			"A backend cannot restore, because the page holds that key")
	}
	if c.site.backup == "" {
		return false, errs.Invalid("restoring a share needs Config.BackupURL, since BaseURL is not Dynamic's own")
	}
	read, err := claims.Parse(jwt)
	if err != nil {
		return false, err
	}
	named := strings.TrimPrefix(read.SessionKey.Value, "0x")
	if named != "" && !strings.EqualFold(named, c.sessionKey.public) {
		return false, errs.Invalid("the session is bound to another key than Config.SessionKey: sign in again")
	}
	return named != "", nil
}

// backupCopy returns one attempt of a request to the backup host. It has the session,
// signed with a new nonce, and neither a cookie nor Config.Header.
func (c *Client) backupCopy(r *Request) (*http.Request, error) {
	// Each fetch may wait in the pacer, so the token, which lasts a minute, comes last.
	nonce, signedNonce, err := c.signedNonce(r, c.sessionKey)
	if err == nil {
		err = r.reauthorize()
	}
	if err != nil {
		return nil, err
	}
	signedID, err := c.signedSessionID(r)
	if err != nil {
		return nil, err
	}
	bearer, err := c.backupBearer(r)
	if err != nil {
		return nil, err
	}
	signed := signedID + "/" + signedNonce + "/" + nonce
	out := r.HTTP.Clone(r.Context())
	out.Header.Del("Cookie")
	out.Header.Set(HeaderAuthorization, bearer)
	out.Header.Set("X-Dyn-Client-Session-Signature", signed)
	if c.headers.origin != "" {
		out.Header.Set("Origin", c.headers.origin)
	}
	if r.Token != "" {
		out.Header.Set(HeaderElevated, r.Token)
	}
	r.secrets = append(r.secrets, bearer[len(BearerPrefix):], signed)
	return out, nil
}

// backupBearer returns the session, or the short-lived token that stands in for it
// where the environment may use cookies.
func (c *Client) backupBearer(r *Request) (string, error) {
	if !c.headers.cookie.Load() {
		return r.Bearer, nil
	}
	var reply wire.BackupToken
	_, err := c.Do(r.Context(), Call{
		Method: http.MethodGet, Path: "waas/keyShares/backup/token", Out: &reply, Bearer: r.Bearer, User: r.User,
	})
	if err == nil && reply.Token == "" {
		err = errors.New("the server gave no token for the backup host")
	}
	return BearerPrefix + reply.Token, err
}

// signedSessionID shows that the holder of r's session also holds its key.
func (c *Client) signedSessionID(r *Request) (string, error) {
	read, err := claims.Parse(strings.TrimPrefix(r.Bearer, BearerPrefix))
	if err != nil || read.SessionID == "" {
		return "", errors.New("the session has no id to sign: sign in again")
	}
	return c.sessionKey.sign(r.Context(), read.SessionID)
}
