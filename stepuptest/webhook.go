package stepuptest

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/stepup-go/stepup/stepuptest/internal/envelope"
)

// Event is a webhook that is signed and ready to send. Dynamic delivers events
// at least once and in any order, and so can a test.
type Event struct {
	Body []byte
	// Signature is the value of the header x-dynamic-signature-256.
	Signature string
}

// Delegate delegates the wallet to the app with a new share and a new API key,
// which replace any earlier ones. It returns the event wallet.delegation.created,
// signed with the webhook's secret, in which both are encrypted to key.
func (w *Wallet) Delegate(secret string, key *rsa.PublicKey) (Event, error) {
	if key == nil {
		return Event{}, badInput("Delegate needs the app's RSA public key")
	}
	g := newGrant()
	g.shareSetID = newID()
	share, shareErr := envelope.Seal(key, w.share(g.secret).Bytes())
	apiKey, keyErr := envelope.Seal(key, []byte(g.apiKey))
	if shareErr != nil || keyErr != nil {
		return Event{}, badInput("the RSA key cannot encrypt: %v", errors.Join(shareErr, keyErr))
	}
	event := w.announce("wallet.delegation.created", func() { w.grant = g })
	event.Data.UserID, event.Data.Address = w.owner.ID, w.Address
	event.Data.Share, event.Data.APIKey, event.Data.ShareSetID = share, apiKey, g.shareSetID
	return event.sign(secret), nil
}

// Revoke ends the wallet's delegation at once: the delegated signing route
// answers 401, and the delegated share signs no more. It returns the event
// wallet.delegation.revoked, signed with the webhook's secret.
func (w *Wallet) Revoke(secret string) Event {
	return w.announce("wallet.delegation.revoked", func() { w.grant.revoked = true }).sign(secret)
}

type eventJSON struct {
	MessageID     string `json:"messageId"`
	EventID       string `json:"eventId"`
	Name          string `json:"eventName"`
	Timestamp     string `json:"timestamp"`
	WebhookID     string `json:"webhookId"`
	UserID        string `json:"userId"`
	EnvironmentID string `json:"environmentId"`
	Data          struct {
		Chain      string             `json:"chain"`
		WalletID   string             `json:"walletId"`
		UserID     string             `json:"userId,omitempty"`
		Address    string             `json:"publicKey,omitempty"`
		ShareSetID string             `json:"shareSetId,omitempty"`
		Share      *envelope.Envelope `json:"encryptedDelegatedShare,omitempty"`
		APIKey     *envelope.Envelope `json:"encryptedWalletApiKey,omitempty"`
	} `json:"data"`
}

// announce makes a change to the wallet, and returns its event. Receivers order
// events by time, so each is later than the last, even on a stopped clock.
func (w *Wallet) announce(name string, change func()) eventJSON {
	s := w.owner.server
	event := eventJSON{
		MessageID: newID(), EventID: newID(), WebhookID: newID(), Name: name,
		UserID: w.owner.ID, EnvironmentID: s.EnvironmentID,
	}
	event.Data.Chain, event.Data.WalletID = w.chainName(), w.ID
	s.locked(func() {
		change()
		w.lastEvent = w.lastEvent.Add(time.Millisecond)
		if now := s.Now(); now.After(w.lastEvent) {
			w.lastEvent = now
		}
		event.Timestamp = w.lastEvent.UTC().Format("2006-01-02T15:04:05.000Z")
	})
	return event
}

func (e eventJSON) sign(secret string) Event {
	body, _ := json.Marshal(e) // strings always marshal
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write(body)
	return Event{Body: body, Signature: fmt.Sprintf("sha256=%x", mac.Sum(nil))}
}

// Post sends the event to url. It fails unless the answer is a 2xx, and it
// follows no redirect.
func (e Event) Post(ctx context.Context, url string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(e.Body))
	if err != nil {
		return badInput("the webhook's URL does not parse")
	}
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(e.withHeaders(req))
	if err != nil {
		return fmt.Errorf("stepuptest: sending the webhook: %w", err)
	}
	_ = resp.Body.Close()
	return delivered(resp.StatusCode)
}

// Deliver hands the event to a handler, with no network. It fails unless the
// answer is a 2xx.
func (e Event) Deliver(ctx context.Context, to http.Handler) error {
	req := httptest.NewRequestWithContext(ctx, http.MethodPost, "/", bytes.NewReader(e.Body))
	reply := httptest.NewRecorder()
	to.ServeHTTP(reply, e.withHeaders(req))
	return delivered(reply.Code)
}

func (e Event) withHeaders(req *http.Request) *http.Request {
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("X-Dynamic-Signature-256", e.Signature)
	return req
}

func delivered(status int) error {
	if status/100 != 2 {
		return fmt.Errorf("stepuptest: the webhook was answered with status %d", status)
	}
	return nil
}
