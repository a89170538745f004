// Package pubkey reads Nostr public keys in the forms that people write them.
package pubkey

import (
	"errors"
	"regexp"
	"strings"

	"github.com/nbd-wtf/go-nostr"
	"github.com/nbd-wtf/go-nostr/nip19"

	"github.com/drupe-cache/drupe/internal/hex32"
)

// maxLength is the longest text that Parse reads. It leaves an nprofile room for a dozen relays.
const maxLength = 2048

var (
	errSecret    = errors.New("is a secret key (nsec); use its public key (npub)")
	errMalformed = errors.New("is not an npub, an nprofile or 64 hex digits")
)

var secretKey = regexp.MustCompile(`(?i)nsec1[a-z0-9]{6,}`)

// HideSecrets replaces each nsec in text with a placeholder, so that the text can be shown or
// logged.
func HideSecrets(text string) string { return secretKey.ReplaceAllString(text, "[a secret key]") }

// Parse reads a public key as an npub, an nprofile or hex, with or without "nostr:". An error's
// text is a predicate, such as "is not an npub", for the caller to put a subject before. It never
// repeats the input, which may be a secret.
func Parse(text string) ([32]byte, error) {
	var key [32]byte
	if len(text) > maxLength {
		return key, errMalformed
	}
	text = strings.TrimPrefix(strings.ToLower(text), "nostr:")
	switch {
	case strings.HasPrefix(text, "nsec1"):
		return key, errSecret
	case strings.HasPrefix(text, "npub1"), strings.HasPrefix(text, "nprofile1"):
		text = decodeToHex(text)
	}
	key, ok := hex32.Parse(text)
	if !ok {
		return key, errMalformed
	}
	return key, nil
}

// decodeToHex returns the public key of an npub or an nprofile in hex, or "" if the text does not
// decode.
func decodeToHex(text string) (keyHex string) {
	defer func() {
		if recover() != nil { // nip19 panics on a truncated nprofile
			keyHex = ""
		}
	}()
	_, value, err := nip19.Decode(text)
	if err != nil {
		return ""
	}
	if profile, ok := value.(nostr.ProfilePointer); ok {
		return profile.PublicKey
	}
	keyHex, _ = value.(string)
	return keyHex
}
