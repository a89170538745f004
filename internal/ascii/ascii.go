// Package ascii makes other people's text safe for a header, a log or a terminal.
package ascii

import "strings"

// Line returns the first maxLength bytes of text, with "?" in place of each character that is not
// printable ASCII.
func Line(text string, maxLength int) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, text[:min(len(text), maxLength)])
}
