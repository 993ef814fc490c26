package describe_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/wallet/internal/describe"
)

// has checks that a description has each part, and can be shown as it is.
func has(t *testing.T, description string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(description, part) {
			t.Errorf("the description lacks %q: %s", part, description)
		}
	}
	if len(description) > 4096 || text.Plain(description) != description {
		t.Errorf("the description of %d bytes cannot be shown as it is: %q", len(description), description)
	}
}

func lacks(t *testing.T, description, part string) {
	t.Helper()
	if strings.Contains(description, part) {
		t.Errorf("the description has %q: %s", part, description)
	}
}

func TestTextThatCouldPassForOtherTextIsSpelledOut(t *testing.T) {
	for message, want := range map[string]string{
		"Coin\u3164":           `"Coin\u3164"`,
		`Coin\u3164`:           `"Coin\\u3164"`,
		"1\u00a0000":           `"1\u00a0000"`,
		"USD\u0421":            `"USD\u0421"`,
		"cafe\u0301 caf\u00e9": `"cafe\u0301 café"`,
		`a" and 5 more`:        `"a\" and 5 more"`,
		"Привет\nмир, OK 登录 हिंदी": `"Привет\nмир, OK 登录 हिंदी"`,
	} {
		description := describe.Message("W", []byte(message))
		rig.Equal(t, description, "use wallet W to sign the message "+want)
		has(t, description)
	}
}

func TestBytesThatHideSomethingSaySo(t *testing.T) {
	has(t, describe.Message("W", bytes.Repeat([]byte{0xff}, 32)), "may be the hash of an action")
	has(t, describe.Message("W", bytes.Repeat([]byte{0xff}, 5000)), "ff and 4001 more bytes that are not shown")
}
