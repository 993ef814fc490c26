package stepuptest

import (
	"cmp"
	"crypto/rand"
	"net/http"
	"strconv"
	"time"
)

const nonceLife = 10 * time.Minute

// nonceSet holds the nonces that can still be used. Dynamic's JavaScript client
// fetches a batch ahead and keeps it by its own clock, so a batch ages in real
// time, however the sandbox's clock is moved.
type nonceSet struct{ single, batched ledger[struct{}] }

func (n *nonceSet) issue(now time.Time) string {
	nonce := rand.Text()
	n.single.put(nonce, struct{}{}, now, nonceLife)
	return nonce
}

func (n *nonceSet) issueBatch(count int) []string {
	nonces := make([]string, count)
	for i := range nonces {
		nonces[i] = rand.Text()
		n.batched.put(nonces[i], struct{}{}, time.Now(), nonceLife)
	}
	return nonces
}

// spend reports whether nonce is good, which it then is no more.
func (n *nonceSet) spend(nonce string, now time.Time) bool {
	_, single := n.single.take(nonce, now)
	_, batched := n.batched.take(nonce, time.Now())
	return single || batched
}

func (c *call) nonce() (any, error) {
	return struct {
		Nonce string `json:"nonce"`
	}{c.nonces.issue(c.now)}, nil
}

func (c *call) nonceBatch() (any, error) {
	count, err := strconv.Atoi(cmp.Or(c.req.URL.Query().Get("count"), "1"))
	if err != nil || count < 1 || count > 100 {
		return nil, refuse(http.StatusBadRequest, "", "count must be from 1 to 100")
	}
	return struct {
		Nonces []string `json:"nonces"`
	}{c.nonces.issueBatch(count)}, nil
}

// checkDevice verifies the device headers of any request that has them.
func (c *call) checkDevice() error {
	nonce, public := c.req.Header.Get("X-Dynamic-Device-Nonce"), c.req.Header.Get("X-Dynamic-Device-Publickey")
	if nonce == "" && public == "" {
		return nil
	}
	if !c.nonces.spend(nonce, c.now) || !signedBy(public, nonce, c.req.Header.Get("X-Dynamic-Device-Signed-Nonce")) {
		return refuse(http.StatusBadRequest, "", "The device's signature or nonce is not valid")
	}
	c.device = public
	return nil
}

// registration is an emailed link that admits one device.
type registration struct {
	session *session
	device  string
}

func (c *call) sendRegistration() {
	token := rand.Text()
	c.registrations.put(token, registration{c.session, c.device}, c.now, codeLife)
	if to := c.user.firstOf(formatEmail); to != nil {
		c.deliver(Message{To: to.Email, Link: cmp.Or(c.origin(), Origin) + "/?deviceRegistrationToken=" + token})
	}
}

func (c *call) registerDevice() (any, error) {
	token := c.req.Header.Get("X-Dynamic-Device-Registration-Token")
	r, ok := c.registrations.get(token, c.now)
	if !ok || c.device == "" || c.device != r.device {
		return nil, invalid("invalid_verification", "The link has expired, or is for another device")
	}
	c.registrations.remove(token)
	c.user, c.session = r.session.user, r.session
	c.user.deviceKeys = append(c.user.deviceKeys, c.device)
	c.advance(stepMFA)
	return c.verified(), nil
}
