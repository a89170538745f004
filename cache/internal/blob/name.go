// Package blob declares the values that the parts of the blob store pass to each other: hashes
// and file names (name.go), records and claims (record.go), amounts of storage, and errors.
// It does no I/O.
//
// Package cache exports Hash, Owner, Claim, Info, Usage, Evictions and Decision as aliases, so
// an exported field or method that is added to one of them becomes public.
package blob

import (
	"encoding/hex"
	"strconv"
	"strings"

	"github.com/drupe-cache/drupe/internal/hex32"
)

// Hash is a blob's SHA-256, and so its name.
type Hash [32]byte

const (
	hashDigits = 2 * len(Hash{})
	// ShardCount is the number of shards. A shard is the folder for all blobs with one first
	// byte of hash.
	ShardCount = 256
	// maxExtension is the longest extension that a blob's file may have. It is longer than any
	// that Almond's type table gives.
	maxExtension = 32
	// MaxExpiry is the latest expiry, in Unix seconds. It is the end of the year 9999, the last
	// that a date can be written for.
	MaxExpiry = 253402300799
)

// ParseHash reads 64 hex digits in either letter case.
func ParseHash(text string) (h Hash, ok bool) { return hex32.Parse(text) }

// String returns the hash in lower-case hex.
func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// ShardDir returns the folder, such as "a/b", for the blobs whose hashes begin with this
// byte.
func ShardDir(shard byte) string {
	const digits = "0123456789abcdef"
	return string([]byte{digits[shard>>4], '/', digits[shard&0xf]})
}

// Suffix is what follows the hash in a blob's file name: [_<expiry>][.<extension>].
type Suffix string

// NewSuffix builds a Suffix from an expiry in Unix seconds and an extension. It leaves out
// an expiry of 0 and an empty extension.
func NewSuffix(expiry int64, extension string) Suffix {
	var s string
	if expiry != 0 {
		s = "_" + strconv.FormatInt(expiry, 10)
	}
	if extension != "" {
		s += "." + extension
	}
	return Suffix(s)
}

// Extension returns the file extension without its dot, or "".
func (s Suffix) Extension() string {
	_, extension, _ := strings.Cut(string(s), ".")
	return extension
}

// Expiry returns the expiry in Unix seconds, or 0 if the name has none.
func (s Suffix) Expiry() int64 {
	stem, _, _ := strings.Cut(string(s), ".")
	seconds, _ := strconv.ParseUint(strings.TrimPrefix(stem, "_"), 10, 64)
	return int64(min(seconds, MaxExpiry))
}

// Path returns the path of a blob's file, relative to the storage folder. It is also the
// key of the blob's object in a bucket.
func Path(h Hash, s Suffix) string {
	return ShardDir(h[0]) + "/" + h.String() + string(s)
}

// ParseName splits a file name into its hash and suffix. It returns false if the name is
// not that of a blob.
func ParseName(name string) (Hash, Suffix, bool) {
	digits := name[:min(len(name), hashDigits)]
	h, ok := hex32.ParseLower(digits)
	if !ok {
		return Hash{}, "", false
	}
	rest := name[hashDigits:]
	stem, extension, dotted := strings.Cut(rest, ".")
	if stem != "" {
		seconds, marked := strings.CutPrefix(stem, "_")
		if _, err := strconv.ParseUint(seconds, 10, 64); !marked || err != nil {
			return Hash{}, "", false
		}
	}
	if dotted && (extension == "" || len(extension) > maxExtension || strings.ContainsFunc(extension, notInExtension)) {
		return Hash{}, "", false
	}
	return h, Suffix(rest), true
}

// ParsePath is the reverse of Path. It returns false for a path that is not a blob's name in
// that blob's own shard.
func ParsePath(path string) (Hash, Suffix, bool) {
	h, s, ok := ParseName(path[strings.LastIndexByte(path, '/')+1:])
	return h, s, ok && path == Path(h, s)
}

// notInExtension reports whether a character is forbidden in the extension of a blob's
// file.
func notInExtension(r rune) bool {
	letterOrDigit := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
	return !letterOrDigit && r != '-' && r != '_' && r != '+'
}
