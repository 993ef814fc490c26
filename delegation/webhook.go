package delegation

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/text"
)

const (
	signatureHeader = "X-Dynamic-Signature-256"
	maxBody         = 1 << 20

	eventPing    = "ping"
	eventCreated = "wallet.delegation.created"
	eventRevoked = "wallet.delegation.revoked"
)

// webhook turns Dynamic's requests into records.
type webhook struct {
	environmentID string
	secrets       []*string // pointers, so that fmt never reaches them
	log           *slog.Logger
}

func newWebhook(environmentID string, secrets []string, log *slog.Logger) *webhook {
	h := &webhook{environmentID: environmentID, log: log}
	for _, secret := range secrets {
		// Anyone can sign with an empty secret.
		if secret := text.Unquote(secret); secret != "" {
			h.secrets = append(h.secrets, &secret)
		}
	}
	return h
}

// event is what a delegation and a revocation have in common. Nothing else is
// read from a revocation, so that nothing else can make it fail.
type event struct {
	EnvironmentID string `json:"environmentId"`
	Timestamp     string `json:"timestamp"`
	Data          struct {
		WalletID string `json:"walletId"`
	} `json:"data"`
}

// createdEvent is the rest of a delegation.
type createdEvent struct {
	UserID string `json:"userId"`
	Data   struct {
		UserID  string    `json:"userId"`
		Chain   string    `json:"chain"`
		Address string    `json:"publicKey"`
		Share   *envelope `json:"encryptedDelegatedShare"`
		APIKey  *envelope `json:"encryptedWalletApiKey"`
		// Dynamic does not document this field, so no type of it may cost the share.
		ShareSetID any `json:"shareSetId"`
	} `json:"data"`
}

// read returns the record that req brings, or nil for an event of another kind.
func (h *webhook) read(w http.ResponseWriter, req *http.Request) (*record, *refusal) {
	if req.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		return nil, refuse(http.StatusMethodNotAllowed, "a webhook must be a POST")
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, req.Body, maxBody))
	_, tooLarge := errors.AsType[*http.MaxBytesError](err)
	switch {
	case tooLarge:
		return nil, refuse(http.StatusRequestEntityTooLarge, "the body is larger than 1 MiB")
	case errors.Is(err, http.ErrBodyReadAfterClose):
		return nil, bodyAlreadyRead
	case err != nil:
		return nil, refuse(http.StatusBadRequest, "the body could not be read")
	case h.signed(body, req.Header.Get(signatureHeader)):
		return h.parse(body)
	case !isAsSent(body, req):
		return nil, bodyAlreadyRead
	}
	// Dynamic pings an address as it is added, and shows the secret only afterwards.
	if name, _ := eventName(body); name == eventPing {
		h.log.WarnContext(req.Context(), "delegation ping not verified")
		return nil, nil
	}
	return nil, refuse(http.StatusUnauthorized, "the signature is missing, or was made with another secret")
}

// isAsSent reports whether body can be all that the sender of req wrote.
func isAsSent(body []byte, req *http.Request) bool {
	if req.ContentLength > 0 {
		return int64(len(body)) == req.ContentLength
	}
	return len(body) > 0 || req.ContentLength == 0
}

func (h *webhook) signed(body []byte, header string) bool {
	digits, ok := strings.CutPrefix(header, "sha256=")
	signature, err := hex.DecodeString(digits)
	return ok && err == nil && slices.ContainsFunc(h.secrets, func(secret *string) bool {
		mac := hmac.New(sha256.New, []byte(*secret))
		mac.Write(body)
		return hmac.Equal(signature, mac.Sum(nil))
	})
}

// eventName reads the name alone, because each kind of event has data of its own shape.
func eventName(body []byte) (string, error) {
	var head struct {
		Name string `json:"eventName"`
	}
	err := json.Unmarshal(body, &head)
	return head.Name, err
}

func (h *webhook) parse(body []byte) (*record, *refusal) {
	name, err := eventName(body)
	if err != nil {
		return nil, refuse(http.StatusBadRequest, "the body is not a JSON event")
	}
	if name != eventCreated && name != eventRevoked {
		return nil, nil
	}
	var e event
	if json.Unmarshal(body, &e) != nil {
		return nil, refuse(http.StatusBadRequest, "a field of the event has the wrong type")
	}
	revoked := name == eventRevoked
	if revoked {
		// Dynamic's example of a revocation names no environment.
		e.EnvironmentID = cmp.Or(e.EnvironmentID, h.environmentID)
	}

	walletID, validID := cleanWalletID(e.Data.WalletID)
	at, validTime := parseTimestamp(e.Timestamp)
	rec := &record{Version: recordVersion, EnvironmentID: h.environmentID, WalletID: walletID, Timestamp: at}
	switch {
	case !strings.EqualFold(e.EnvironmentID, h.environmentID):
		return nil, refuse(http.StatusForbidden, "the event is not for this environment")
	case !validID:
		return nil, refuse(http.StatusBadRequest, "the event has no valid walletId")
	case !validTime:
		return nil, refuse(http.StatusBadRequest, "the event has no timestamp with a date, a time and a zone")
	case revoked:
		rec.Revoked = true
		return rec, nil
	}
	return addGrant(rec, body)
}

// addGrant completes rec from the body of a delegation.
func addGrant(rec *record, body []byte) (*record, *refusal) {
	var e createdEvent
	switch {
	case json.Unmarshal(body, &e) != nil:
		return nil, refuse(http.StatusBadRequest, "a field of the event has the wrong type")
	case e.Data.Share == nil || e.Data.APIKey == nil:
		return nil, refuse(http.StatusBadRequest, "the event lacks its encrypted share or API key")
	}
	rec.UserID, rec.Chain, rec.Address = cmp.Or(e.Data.UserID, e.UserID), e.Data.Chain, e.Data.Address
	rec.Share, rec.APIKey = e.Data.Share, e.Data.APIKey
	rec.ShareSetID, _ = e.Data.ShareSetID.(string)
	return rec, nil
}

// parseTimestamp reads an ISO 8601 time of any precision, and returns it in UTC.
// A time with no zone is refused, because it cannot be put in order.
func parseTimestamp(s string) (time.Time, bool) {
	for _, zone := range []string{"Z07:00", "Z0700", "Z07"} {
		if t, err := time.Parse("2006-01-02T15:04:05"+zone, strings.ToUpper(s)); err == nil {
			return t.UTC(), true
		}
	}
	return time.Time{}, false
}

// refusal is an answer other than 200.
type refusal struct {
	status int
	reason string // for the sender, so it repeats nothing from the request or from inside
	cause  error  // for the log; set when the fault is on our side
}

var bodyAlreadyRead = &refusal{
	status: http.StatusInternalServerError,
	reason: "the body was already read",
	cause: errors.New("the body was already read or changed, so its signature cannot be checked: " +
		"mount the receiver outside any middleware that reads the body"),
}

func refuse(status int, reason string) *refusal { return &refusal{status: status, reason: reason} }

func (r *refusal) log(ctx context.Context, log *slog.Logger) {
	if r.cause != nil {
		log.ErrorContext(ctx, "delegation event not stored", "status", r.status, "error", r.cause)
	} else {
		log.WarnContext(ctx, "delegation request refused", "status", r.status, "reason", r.reason)
	}
}
