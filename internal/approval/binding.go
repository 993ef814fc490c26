package approval

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/api"
)

// maxCanonical is the size of the largest body that is parsed as JSON.
const maxCanonical = 8 << 20

// ForRequest names a request by its route and its body, so the name covers both what
// it acts on and any message that it signs. The route's volatile field is
// left out, since a repeated call has another value there.
func ForRequest(r *api.Request) string {
	if !r.Body.Resendable() {
		return Unique() // the body cannot be read twice, so no later call can be shown to equal it
	}
	body, err := r.Body.Copy()
	if err != nil {
		return Unique()
	}
	defer func() { _ = body.Close() }()
	content, err := io.ReadAll(io.LimitReader(body, maxCanonical+1))
	if err != nil || len(content) > maxCanonical {
		return Unique()
	}
	var fields map[string]json.RawMessage
	if volatile := r.Route.Volatile; volatile != "" && json.Unmarshal(content, &fields) == nil {
		delete(fields, volatile)
		content, _ = json.Marshal(fields) // it has just been parsed
	}
	return "request:" + digest(strconv.Itoa(int(r.Area)), r.String(), r.HTTP.URL.RawQuery, string(content))
}

// ForLink names the linking of the credential that has these fields.
func ForLink(fields ...string) string { return "link:" + digest(fields...) }

// ForConfirm names an operation of the app's own.
func ForConfirm(action, target string) string { return confirmPrefix + digest(action, target) }

const confirmPrefix = "confirm:"

// IsConfirm reports whether name came from Confirm, with or without WithMinAge and Narrow.
func IsConfirm(name string) bool { return strings.HasPrefix(name, confirmPrefix) }

// WithMinAge adds to a name from Confirm the least age of the credential that may
// approve it. An age of zero leaves the name as it is.
func WithMinAge(name string, minAge time.Duration) string {
	if minAge <= 0 {
		return name
	}
	return name + "@" + minAge.String()
}

// MinAge returns the age that WithMinAge added to name, or zero.
func MinAge(name string) time.Duration {
	_, minAge := cutMinAge(name)
	return minAge
}

// Serves reports whether an approval that is named held serves the Confirm that is
// named wanted: it is for the same operation, and demanded at least the same age.
func Serves(held, wanted string) bool {
	held, heldAge := cutMinAge(held)
	wanted, wantedAge := cutMinAge(wanted)
	return held == wanted && heldAge >= wantedAge
}

// cutMinAge undoes WithMinAge, and keeps what Narrow added.
func cutMinAge(name string) (string, time.Duration) {
	operation, rest, found := strings.Cut(name, "@")
	age, _, _ := strings.Cut(rest, "/")
	minAge, err := time.ParseDuration(age)
	if !found || err != nil || !IsConfirm(name) {
		return name, 0
	}
	return operation + rest[len(age):], minAge
}

// Unique returns a name that no other call has.
func Unique() string { return "unique:" + rand.Text() }

// Narrow returns a name of the same kind as name, which no other call has.
func Narrow(name string) string { return name + "/" + Unique() }

// ForLegacy is the name that the first release gave an operation. It is never written
// now, and is read so that an approval from before an upgrade still serves.
func ForLegacy(action, target string) string { return action + " " + strconv.Quote(target) }

func digest(parts ...string) string {
	hash := sha256.New()
	for _, part := range parts {
		_, _ = io.WriteString(hash, strconv.Itoa(len(part))+":")
		_, _ = io.WriteString(hash, part)
	}
	return base64.RawURLEncoding.EncodeToString(hash.Sum(nil))
}
