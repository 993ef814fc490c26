package passkey_test

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/go-webauthn/webauthn/protocol"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/stepuptest"
)

var binaryField = regexp.MustCompile(`"(id|rawId|clientDataJSON|authenticatorData|signature|userHandle|attestationObject)":"([\w-]*)"`)

// rewritten writes each binary field of a credential's JSON in another way.
func rewritten(write func([]byte) string) func(string) string {
	return func(answer string) string {
		return binaryField.ReplaceAllStringFunc(answer, func(field string) string {
			parts := binaryField.FindStringSubmatch(field)
			raw, _ := base64.RawURLEncoding.DecodeString(parts[2])
			return strconv.Quote(parts[1]) + ":" + write(raw)
		})
	}
}

func adding(fields string) func(string) string {
	return func(answer string) string { return strings.TrimSuffix(answer, "}") + "," + fields + "}" }
}

// page plays a browser with auth in it, for the options in a pending proof.
func page(t *testing.T, auth *passkey.Software, pending *stepup.Pending) string {
	if pending.Credential().ID == "" {
		o := protocol.PublicKeyCredentialCreationOptions{Origin: stepuptest.Origin}
		rig.OK(t, json.Unmarshal([]byte(pending.Data()), &o))
		return string(rig.Must(json.Marshal(rig.Must(auth.Create(t.Context(), o))(t)))(t))
	}
	o := options{Origin: stepuptest.Origin}
	rig.OK(t, json.Unmarshal([]byte(pending.Data()), &o))
	return string(rig.Must(json.Marshal(rig.Must(auth.Get(t.Context(), o))(t)))(t))
}

func beginProof(t *testing.T, c *stepup.Client) *stepup.Pending {
	ch := rig.Must(c.Check(t.Context(), stepup.ScopeWalletExport))(t)
	return rig.Must(ch.Begin(t.Context(), ch.Credentials[0], passkey.Method(nil)))(t)
}

func TestAnswerIsReadAsPagesWriteIt(t *testing.T) {
	for name, write := range map[string]func(string) string{
		"standard base64":  rewritten(func(b []byte) string { return strconv.Quote(base64.StdEncoding.EncodeToString(b)) }),
		"lists of numbers": rewritten(func(b []byte) string { return strings.ReplaceAll(fmt.Sprintf("%d", b), " ", ",") }),
		"unasked outputs":  adding(`"clientExtensionResults":{"credProps":{"rk":true},"prf":{"results":{"first":{}}},"vendor":1}`),
		"odd attachment":   adding(`"authenticatorAttachment":"vault"`),
		"no rawId or type": adding(`"rawId":{},"type":null`),
		"encoded twice":    strconv.Quote,
		"byte-order mark":  func(answer string) string { return "\ufeff" + answer + "\r\n" },
	} {
		t.Run(name, func(t *testing.T) {
			r, auth := rig.New(t), new(passkey.Software)
			c := r.Client()
			pending := rig.Must(c.BeginLink(t.Context(), passkey.Identity(nil)))(t)
			rig.OK(t, c.Finish(t.Context(), pending, passkey.Method(nil), write(page(t, auth, pending))))
			pending = beginProof(t, c)
			rig.OK(t, c.Finish(t.Context(), pending, passkey.Method(nil), write(page(t, auth, pending))))
		})
	}
}

func TestOnlyExtensionOutputsThatWereAskedForAreSent(t *testing.T) {
	r := rig.New(t)
	auth, _ := enrol(r)
	var sent struct{ ClientExtensionResults json.RawMessage }
	r.Intercept("mfa/auth/passkey", func(req *http.Request, _ http.RoundTripper) (*http.Response, error) {
		defer req.Body.Close()
		rig.OK(t, json.NewDecoder(req.Body).Decode(&sent))
		return nil, io.ErrClosedPipe
	})
	r.Inject(stepuptest.Fault{Route: "GET users/passkeys/authenticate", Status: 200, Body: `{"challenge":"AAAA","extensions":{"appid":"https://a.example"}}`})
	c := r.Client()
	pending := beginProof(t, c)
	answer := adding(`"clientExtensionResults":{"appid":false,"credProps":{},"prf":{"results":{"first":"c2VjcmV0"}}}`)(page(t, auth, pending))
	_ = c.Finish(t.Context(), pending, passkey.Method(nil), answer)
	rig.Equal(t, string(sent.ClientExtensionResults), `{"appid":false}`)
}

func TestWhatCanNeverWorkIsInvalidInput(t *testing.T) {
	r := rig.New(t)
	auth, _ := enrol(r)
	c := r.Client()
	pending := beginProof(t, c)
	good := page(t, auth, pending)
	for _, answer := range []string{"", "{}", "null", "[object Object]", good[:80], adding(`"id":"","rawId":""`)(good), good + strings.Repeat(" ", 64<<10)} {
		rig.Is(t, c.Finish(t.Context(), pending, passkey.Method(nil), answer), stepup.ErrInvalidInput)
	}
	r.Count("POST users/mfa/auth/passkey", 0)
	for _, m := range []stepup.Method{passkey.Method(nil), passkey.Method((*passkey.Software)(nil))} {
		rig.Is(t, r.Export(t.Context(), r.With(m)), stepup.ErrInvalidInput)
	}
	for _, data := range [][]byte{nil, []byte(`{"version":1,"passkeys":[{}]}`), append([]byte(`{"version":1}`), bytes.Repeat([]byte(" "), 16<<20)...)} {
		rig.Is(t, rig.Err(passkey.Load(data)), stepup.ErrInvalidInput)
	}
}

func TestSavedAuthenticatorMayBeInQuotes(t *testing.T) {
	stored := string(rig.Must(os.ReadFile("testdata/software-v1.json"))(t))
	for _, data := range []string{"'" + stored + "'", strconv.Quote(stored)} {
		rig.Equal(t, string(rig.Must(rig.Must(passkey.Load([]byte(data)))(t).Save())(t))+"\n", stored)
	}
}

type unplugged struct{ passkey.Authenticator }

func (unplugged) Create(context.Context, protocol.PublicKeyCredentialCreationOptions) (*protocol.CredentialCreationResponse, error) {
	panic("unplugged")
}

func TestAuthenticatorThatPanicsGivesAnError(t *testing.T) {
	rig.Says(t, rig.Err(rig.New(t).Client().Link(t.Context(), passkey.Identity(unplugged{}))), "Authenticator panicked")
}
