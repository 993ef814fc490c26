package stepuptest

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"log/slog"
	"math/big"
	"net/mail"
	"regexp"
	"slices"
	"strings"
	"time"
)

const (
	codeLife    = 10 * time.Minute
	maxAttempts = 3
)

// Message is an email or a text message that the sandbox would have sent.
type Message struct {
	To   string // an address in lower case, or a number such as +15551234242
	Code string
	Link string // for device registration, in place of a code
	At   time.Time
}

// Format prints the message without its code or link.
func (m Message) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "stepuptest.Message{To: %q}", m.To) }

// LogValue logs what Format prints.
func (m Message) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(m)) }

// Inbox returns the messages to one address or number, oldest first.
func (s *Server) Inbox(to string) (messages []Message) {
	s.locked(func() {
		for _, m := range s.inbox {
			if strings.EqualFold(m.To, to) {
				messages = append(messages, m)
			}
		}
	})
	return messages
}

func (c *call) deliver(m Message) {
	m.At = c.now
	c.inbox = keepRecent(c.inbox, m)
}

func (s *state) lastCode(to string) string {
	for _, m := range slices.Backward(s.inbox) {
		if m.To == to && m.Code != "" {
			return m.Code
		}
	}
	return ""
}

type verification struct {
	to       credential
	code     string
	attempts int
}

// sentJSON is the recipient in a request, and with its UUID, the reply.
type sentJSON struct {
	UUID        string `json:"verificationUUID"`
	Email       string `json:"email,omitempty"`
	Phone       string `json:"phoneNumber,omitempty"`
	CallingCode string `json:"phoneCountryCode,omitempty"`
	Country     string `json:"isoCountryCode,omitempty"`
}

// channel is email or SMS, whose routes differ only in their names.
type channel struct{ name, format string }

var (
	email = channel{"email", formatEmail}
	sms   = channel{"sms", formatPhone}
)

type countryJSON struct {
	Country     string `json:"isoCountryCode"`
	CallingCode string `json:"phoneCountryCode"`
}

var (
	smsCountries  = []countryJSON{{"US", "1"}, {"CA", "1"}, {"GB", "44"}, {"DE", "49"}, {"IN", "91"}}
	numberPattern = regexp.MustCompile(`^\d{4,14}$`)
)

func splitPhone(number string) sentJSON {
	for _, c := range smsCountries {
		if national, ok := strings.CutPrefix(number, "+"+c.CallingCode); ok {
			return sentJSON{Phone: national, CallingCode: c.CallingCode, Country: c.Country}
		}
	}
	return sentJSON{}
}

func (ch channel) recipient(to sentJSON) (credential, error) {
	if ch == email {
		if _, err := mail.ParseAddress(to.Email); err != nil {
			return credential{}, invalid("invalid_email", "The email address is not valid")
		}
		return emailCredential(to.Email), nil
	}
	if !slices.Contains(smsCountries, countryJSON{to.Country, to.CallingCode}) || !numberPattern.MatchString(to.Phone) {
		return credential{}, invalid("invalid_phone", "The phone number is not valid, or its country is not enabled")
	}
	return phoneCredential(to.Country, to.CallingCode, to.Phone), nil
}

func (ch channel) errDead() error {
	return invalid("invalid_"+ch.name+"_verification", "The verification has expired or been used")
}

func (ch channel) errTooMany() error {
	return invalid("too_many_"+ch.name+"_verification_attempts", "Too many attempts")
}

// send sends a code, in place of the one that to.UUID names if that is set.
func (ch channel) send(c *call, to sentJSON, captcha string) (*sentJSON, error) {
	cred, err := ch.recipient(to)
	if err != nil {
		return nil, err
	}
	if err := c.checkCaptcha(captcha); err != nil {
		return nil, err
	}
	if c.settings.RateLimits && c.sentLately(cred.PublicIdentifier) >= maxAttempts {
		return nil, ch.errTooMany()
	}
	if err := c.throttleCode(); err != nil {
		return nil, err
	}
	c.verifications.remove(to.UUID)
	v := &verification{to: cred, code: cmp.Or(c.settings.OTP, randomCode())}
	to.UUID = newID()
	c.verifications.put(to.UUID, v, c.now, codeLife)
	c.deliver(Message{To: cred.PublicIdentifier, Code: v.code})
	return &to, nil
}

func randomCode() string {
	random, _ := rand.Int(rand.Reader, big.NewInt(1_000_000)) // never fails
	return fmt.Sprintf("%06d", random)
}

func (c *call) sentLately(to string) (count int) {
	for _, m := range slices.Backward(c.inbox) {
		if c.now.Sub(m.At) >= codeLife {
			break
		}
		if m.To == to {
			count++
		}
	}
	return count
}

type sendJSON struct {
	sentJSON
	CaptchaToken string
}

func (ch channel) create(c *call) (any, error) {
	var in sendJSON
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	in.UUID = ""
	return ch.send(c, in.sentJSON, in.CaptchaToken)
}

func (ch channel) retry(c *call) (any, error) {
	var in sendJSON
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	to, _ := ch.recipient(in.sentJSON)
	if v, ok := c.verifications.get(in.UUID, c.now); !ok || v.to.PublicIdentifier != to.PublicIdentifier {
		return nil, ch.errDead()
	}
	return ch.send(c, in.sentJSON, in.CaptchaToken)
}

type codeJSON struct {
	VerificationUUID, VerificationToken string
	RequestedScopes                     []string
}

// spend returns the credential that a code proves, once.
func (ch channel) spend(c *call, in codeJSON) (credential, error) {
	v, ok := c.verifications.get(in.VerificationUUID, c.now)
	switch {
	case !ok || v.to.Format != ch.format:
		return credential{}, ch.errDead()
	case v.attempts >= maxAttempts:
		return credential{}, ch.errTooMany()
	case v.code != in.VerificationToken:
		v.attempts++
		return credential{}, invalid("wrong_"+ch.name+"_verification_token", "The code is wrong")
	}
	c.verifications.remove(in.VerificationUUID)
	return v.to, nil
}

func (ch channel) signIn(c *call) (any, error) {
	var in codeJSON
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	proved, err := ch.spend(c, in)
	if err != nil {
		return nil, err
	}
	return c.signIn(proved)
}

func (ch channel) verify(c *call) (any, error) {
	var in codeJSON
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	// An unfinished sign-in may only link the address or number that it waits for.
	awaited := slices.Contains(c.user.lacks(c.settings.RequiredFields), ch.format)
	if c.session.step != finished && (!awaited || len(in.RequestedScopes) > 0) {
		return nil, errUnauthorized
	}
	if err := c.admit(in.RequestedScopes); err != nil {
		return nil, err
	}
	proved, err := ch.spend(c, in)
	if err != nil {
		return nil, err
	}
	out, err := c.conclude(proved, in.RequestedScopes)
	out.NextView = "done"
	return out, err
}
