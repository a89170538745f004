package wot

import (
	"bytes"
	"encoding/hex"
)

// A follow list is mostly keys in hex, and every stored byte that is read counts as
// resident memory. So a stored event has each such string as a zero byte, which
// JSON never holds, followed by the key's 32 raw bytes.
const (
	packedMark      = 0
	quotedKeyLength = len(`""`) + 2*len(key{})
)

// appendPacked appends JSON text to packed, with each string of 64 lower-case hex digits
// replaced by packedMark and its 32 bytes.
func appendPacked(packed, text []byte) []byte {
	for len(text) > 0 {
		if len(text) >= quotedKeyLength && text[0] == '"' && text[quotedKeyLength-1] == '"' {
			digits := text[1 : quotedKeyLength-1]
			if withKey, err := hex.AppendDecode(append(packed, packedMark), digits); err == nil && !bytes.ContainsAny(digits, "ABCDEF") {
				packed, text = withKey, text[quotedKeyLength:]
				continue
			}
		}
		packed, text = append(packed, text[0]), text[1:]
	}
	return packed
}

// unpack returns the JSON text that appendPacked was given.
func unpack(packed []byte) []byte {
	text := make([]byte, 0, 2*len(packed))
	for {
		plain, rest, _ := bytes.Cut(packed, []byte{packedMark})
		if text = append(text, plain...); len(rest) < len(key{}) {
			return text
		}
		text = append(hex.AppendEncode(append(text, '"'), rest[:len(key{})]), '"')
		packed = rest[len(key{}):]
	}
}
