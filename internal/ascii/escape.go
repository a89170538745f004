package ascii

import (
	"encoding/json"
	"fmt"
	"io"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// EscapeJSON returns JSON text with a \u escape in place of each character that is not visible, such
// as DEL, a C1 control or a bidi override, which could command a terminal or reorder what it shows.
// The result decodes to the same value, and is text itself if there is nothing to escape.
func EscapeJSON(text []byte) []byte {
	var escaped []byte
	var copied int
	for i := 0; i < len(text); {
		if text[i] <= '~' { // JSON's encoders escape the C0 controls
			i++
			continue
		}
		r, size := utf8.DecodeRune(text[i:])
		if !unicode.IsGraphic(r) {
			escaped, copied = append(escaped, text[copied:i]...), i+size
			for _, unit := range utf16.AppendRune(nil, r) {
				escaped = fmt.Appendf(escaped, `\u%04x`, unit)
			}
		}
		i += size
	}
	if copied == 0 {
		return text
	}
	return append(escaped, text[copied:]...)
}

// MarshalJSON is json.Marshal followed by EscapeJSON.
func MarshalJSON(value any) ([]byte, error) {
	text, err := json.Marshal(value)
	return EscapeJSON(text), err
}

// EscapingWriter passes what is written to it through EscapeJSON. Each write must hold whole
// characters, as a line of a log does.
type EscapingWriter struct{ Out io.Writer }

func (w EscapingWriter) Write(text []byte) (int, error) {
	if _, err := w.Out.Write(EscapeJSON(text)); err != nil {
		return 0, err
	}
	return len(text), nil
}
