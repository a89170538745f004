// Package ascii makes other people's text safe for a header, a log or a terminal.
package ascii

import "strings"

// Line keeps the first maxLength bytes, and puts "?" for all that is not printable ASCII.
func Line(text string, maxLength int) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, text[:min(len(text), maxLength)])
}
