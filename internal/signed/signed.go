// Package signed makes tokens, and checks Nostr events where go-nostr's own checks are too lenient.
package signed

import (
	"errors"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/hex32"
)

// Author verifies an event's id and signature, and returns the signer's public key. An error's
// text is meant to follow the words "the event's".
func Author(event *nostr.Event) ([32]byte, error) {
	// In upper case a key would verify too, as a second name for the signer.
	author, ok := hex32.ParseLower(event.PubKey)
	if !ok {
		return [32]byte{}, errors.New("pubkey must be 64 lower-case hex digits")
	}
	if event.ID != event.GetID() { // CheckSignature ignores the id
		return [32]byte{}, errors.New("id does not match its contents")
	}
	if valid, _ := event.CheckSignature(); !valid {
		return [32]byte{}, errors.New("signature is invalid")
	}
	return author, nil
}

// Values returns the first value of each tag with exactly this name. go-nostr's look-ups match prefixes.
func Values(tags nostr.Tags, name string) []string {
	var values []string
	for _, tag := range tags {
		if len(tag) >= 2 && tag[0] == name {
			values = append(values, tag[1])
		}
	}
	return values
}
