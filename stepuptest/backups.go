package stepuptest

import (
	"cmp"
	"crypto/rand"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/stepup-go/stepup/stepuptest/internal/envelope"
)

const atDynamic = "dynamic"

// backup is the encrypted copy of a wallet's own share.
type backup struct {
	password, version string
	// sealed returns the envelope. It is nil until a client asks, since sealing is slow.
	sealed func() string
}

type keyShareJSON struct {
	ID          string `json:"id"`
	ExternalID  string `json:"externalKeyShareId"`
	Location    string `json:"backupLocation"`
	HasPassword bool   `json:"passwordEncrypted"`
	Envelope    string `json:"encryptedAccountCredential,omitempty"`
}

// SetPassword gives the backup of the wallet's own share a password. An empty one
// takes the password away.
func (w *Wallet) SetPassword(password string) {
	w.owner.server.locked(func() {
		w.backup, w.listing.KeyShares[0].HasPassword = &backup{password: password}, password != ""
	})
}

func (c *call) backupToken() (any, error) {
	token := rand.Text()
	c.backupTokens.put(token, c.session.id, c.now, time.Minute)
	return struct {
		Token string `json:"token"`
	}{token}, nil
}

// authenticateRestore checks what the backup host is sent: a bearer, and the session's
// id and a new nonce, both signed with the session's key. The host reads no cookie.
func (c *call) authenticateRestore() error {
	id, _ := c.backupTokens.get(bearerToken(c.req), c.now)
	var claims sessionClaims
	if id == "" && !c.settings.usesCookie() && c.keys.Verify(bearerToken(c.req), &claims, c.now) {
		id = claims.SessionID
	}
	var ok bool
	if c.session, ok = c.sessions.get(id, c.now); !ok || !c.session.may(signedIn) {
		return errUnauthorized
	}
	parts := strings.SplitN(c.req.Header.Get("X-Dyn-Client-Session-Signature"), "/", 3)
	if len(parts) != 3 {
		return refuse(http.StatusBadRequest, "", "The signed session is missing or malformed")
	}
	key, nonce := c.session.publicKey, parts[2]
	if !c.nonces.spend(nonce, c.now) || !signedBy(key, id, parts[0]) || !signedBy(key, nonce, parts[1]) {
		return refuse(http.StatusUnauthorized, "", "The signed session or its nonce is not valid")
	}
	c.user = c.session.user
	return nil
}

func (c *call) recoverShares() (any, error) {
	var in struct{ KeyShareIDs []string }
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	w, err := c.ownWallet()
	if err != nil {
		return nil, err
	}
	type reply struct {
		KeyShares []keyShareJSON `json:"keyShares"`
	}
	share := w.listing.KeyShares[0]
	if !slices.Contains(in.KeyShareIDs, share.ExternalID) || share.Location != atDynamic {
		return reply{[]keyShareJSON{}}, nil
	}
	sealed, err := c.sealedShare(w)
	if err != nil {
		return nil, err
	}
	return pause{
		work:   func() { share.Envelope = sealed() },
		resume: func() (any, error) { return reply{[]keyShareJSON{share}}, nil },
	}, nil
}

// sealedShare returns the function that seals w's share, once for each password and version.
func (c *call) sealedShare(w *Wallet) (func() string, error) {
	version := cmp.Or(c.settings.BackupVersion, "v3")
	if !slices.Contains([]string{"v1", "v2", "v3"}, version) {
		return nil, badInput("Settings.BackupVersion must be v1, v2 or v3")
	}
	if b := w.backup; b.sealed == nil || b.version != version {
		password, sealing := cmp.Or(b.password, c.environmentID), c.sealing
		b.version, b.sealed = version, sync.OnceValue(func() string {
			sealing <- struct{}{}
			defer func() { <-sealing }()
			return envelope.SealBackup(version, password, w.Share().Bytes())
		})
	}
	return w.backup.sealed, nil
}
