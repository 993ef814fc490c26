package text_test

import (
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/internal/text"
)

func TestPlainSpellsOutWhatCannotBeSeen(t *testing.T) {
	for given, want := range map[string]string{
		"Coin\u3164":           `Coin\u3164`,
		"\u115f\uffa0\u034f":   `\u115f\uffa0\u034f`,
		"a\u00a0b\u3000\u2800": `a\u00a0b\u3000\u2800`,
		"a\ufe0f\U000e0100":    `a\ufe0f\U000e0100`,
		"\x1b[2J\n\u202e":      `\x1b[2J\n\u202e`,
		"\xff\xfe\ufffd":       `\xff\xfe` + "\ufffd",
		`"Zoë" 한국어 हिंदी 😀`:    `"Zoë" 한국어 हिंदी 😀`,
	} {
		rig.Equal(t, text.Plain(given), want)
		rig.Equal(t, text.Plain(want), want)
		rig.Equal(t, stepup.Operation{Action: "pay", Target: given}.String(), "pay "+want)
	}
}
