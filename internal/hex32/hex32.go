// Package hex32 reads hashes, keys and event ids, which are all 32 bytes in hex.
package hex32

import (
	"encoding/hex"
	"strings"
)

// Parse reads 64 hex digits in either letter case.
func Parse(text string) (raw [32]byte, ok bool) {
	if len(text) != hex.EncodedLen(len(raw)) {
		return raw, false
	}
	if _, err := hex.Decode(raw[:], []byte(text)); err != nil {
		return [32]byte{}, false
	}
	return raw, true
}

// ParseLower is like Parse, but refuses upper case. It is for names that must have only one
// spelling.
func ParseLower(text string) ([32]byte, bool) {
	if strings.ContainsAny(text, "ABCDEF") {
		return [32]byte{}, false
	}
	return Parse(text)
}
