package clientcmd

import (
	"fmt"
	"io"
	"strings"

	qr "github.com/piglig/go-qr"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
)

// quietZone is the margin around a QR code that the standard asks for, in modules.
const quietZone = 4

// drawQR draws text as a QR code, with two rows of modules in each line. On a terminal it sets the
// colours, since some cameras read only dark on light.
func drawQR(out io.Writer, text string) error {
	code, err := qr.EncodeText(text, qr.Low)
	if err != nil {
		return fmt.Errorf("cannot draw the link: %w", err)
	}
	lineStart, lineEnd := "", "\n"
	if console.IsTerminal(out) {
		lineStart, lineEnd = "\x1b[30;107m", "\x1b[0m\n"
	}
	blocks := map[[2]bool]string{{false, false}: " ", {true, false}: "▀", {false, true}: "▄", {true, true}: "█"}
	var picture strings.Builder
	for y := -quietZone; y < code.Size()+quietZone; y += 2 {
		picture.WriteString(lineStart)
		for x := -quietZone; x < code.Size()+quietZone; x++ {
			picture.WriteString(blocks[[2]bool{code.Module(x, y), code.Module(x, y+1)}])
		}
		picture.WriteString(lineEnd)
	}
	_, err = io.WriteString(out, picture.String())
	return err
}
