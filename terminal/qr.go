package terminal

import (
	"image/color"
	"strings"

	"github.com/boombuler/barcode/qr"
)

const (
	// margin is the white border, in squares. Scanners manage with half of the
	// standard's four, and every line counts on a small screen.
	margin = 2
	// A scanner wants black on white, whatever the terminal's theme.
	blackOnWhite = "\x1b[38;5;16;48;5;231m"
	resetColors  = "\x1b[0m"
)

// halfBlocks draws two squares in one character, by whether the upper and the lower are black.
var halfBlocks = map[[2]bool]rune{{false, false}: ' ', {true, false}: '▀', {false, true}: '▄', {true, true}: '█'}

// qrCode draws content as a QR code, if one fits in that many columns.
func qrCode(content string, columns int) (drawing string, fits bool) {
	code, err := qr.Encode(content, qr.L, qr.Auto)
	if err != nil || content == "" || code.Bounds().Dx()+2*margin > columns {
		return "", false
	}
	size := code.Bounds().Dx()
	black := func(x, y int) bool { return min(x, y) >= 0 && max(x, y) < size && code.At(x, y) == color.Black }
	var lines []string
	for y := -margin; y < size+margin; y += 2 {
		var line []rune
		for x := -margin; x < size+margin; x++ {
			line = append(line, halfBlocks[[2]bool{black(x, y), black(x, y+1)}])
		}
		lines = append(lines, blackOnWhite+string(line)+resetColors)
	}
	return strings.Join(lines, "\n"), true
}
