package text_test

import (
	"regexp"
	"strings"
	"testing"
	"unicode"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/internal/text"
)

func TestEveryScriptsDigitsHaveTheirValue(t *testing.T) {
	for _, zero := range []rune{'0', '٠', '۰', '०', '০', '๐', '０', '𝟎', '𝟘', '𝟶'} {
		var typed []rune
		for i := range rune(10) {
			typed = append(typed, zero+i)
		}
		digits, _ := text.Digits(string(typed))
		rig.Equal(t, digits, "0123456789")
	}
}

func TestScrubBoundsAndRedacts(t *testing.T) {
	rig.Equal(t, text.Scrub("a eyJhbGciOiJub25lIn0.e30. dyn_abc hunter2 x\n", "hunter2", "x"), `a [redacted] [redacted] [redacted] x\n`)
	long := strings.Repeat("é", 300)
	rig.Equal(t, text.Scrub(long), long)
	rig.Equal(t, text.Scrub(long+"é"), long+"…")
}

func FuzzTypedCodes(f *testing.F) {
	for _, seed := range []string{"007 311", "007-311\r\n", "\u200b٠٠٧٣١١", "7311", "\xff\xfe0\x00", "\x1b[2J"} {
		f.Add(seed)
	}
	six := regexp.MustCompile(`^[0-9]{6}$`)
	f.Fuzz(func(t *testing.T, typed string) {
		if code, ok := text.Code(typed); ok {
			again, _ := text.Code(" " + code[:3] + "-" + code[3:])
			rig.Equal(t, six.MatchString(code) && again == code && !strings.ContainsFunc(typed, func(r rune) bool { return r < 128 && unicode.IsLetter(r) }), true)
		}
		rig.Equal(t, strings.ContainsFunc(text.Scrub(text.Decode([]byte(typed))), unicode.IsControl), false)
	})
}
