// Package secretkey reads a Nostr secret key, and keeps one in a file.
package secretkey

import (
	"encoding/hex"
	"errors"
	"strings"
	"time"

	"github.com/btcsuite/btcd/btcec/v2"
	"github.com/nbd-wtf/go-nostr/nip19"

	"github.com/drupe-cache/drupe/internal/hex32"
	"github.com/drupe-cache/drupe/internal/signed"
)

// Key is a Nostr secret key, which signs tokens. It prints as its npub.
type Key struct{ secret [32]byte }

// Parse reads a secret key as an nsec or hex. An error's text lacks a subject, as in "is empty",
// for the caller to add. It never quotes the input.
func Parse(text string) (*Key, error) {
	text = strings.TrimPrefix(strings.ToLower(strings.Trim(text, "\"' \t\r\n")), "nostr:")
	switch {
	case text == "":
		return nil, errors.New("is empty")
	case strings.HasPrefix(text, "npub1"), strings.HasPrefix(text, "nprofile1"):
		return nil, errors.New("is a public key, which cannot sign")
	case strings.HasPrefix(text, "ncryptsec1"):
		return nil, errors.New("is encrypted with a password (ncryptsec)")
	case strings.HasPrefix(text, "bunker:"):
		return nil, errors.New("names a remote signer, which Drupe cannot use")
	case strings.HasPrefix(text, "nsec1"):
		prefix, value, err := nip19.Decode(text)
		if text, _ = value.(string); err != nil || prefix != "nsec" {
			return nil, errors.New("is an nsec that is cut short or mistyped")
		}
	}
	secret, ok := hex32.Parse(text)
	if !ok {
		return nil, errors.New("is neither an nsec nor 64 hex digits")
	}
	var scalar btcec.ModNScalar
	if overflow := scalar.SetBytes(&secret); overflow != 0 || scalar.IsZero() {
		return nil, errors.New("is zero or too large to be a key")
	}
	return &Key{secret}, nil
}

// Public returns the public key.
func (k Key) Public() [32]byte { return signed.PublicKey(k.secret) }

// String returns the npub.
func (k Key) String() string {
	public := k.Public()
	npub, _ := nip19.EncodePublicKey(hex.EncodeToString(public[:])) // it fails only on bad hex
	return npub
}

// Sign signs a token for the grant, and returns it as the value of an Authorization header.
func (k Key) Sign(grant signed.Grant, now time.Time) (string, error) {
	return grant.Sign(k.secret, now)
}

// Derive returns a secret that depends on the key and the purpose, and reveals nothing of the key.
func (k Key) Derive(purpose string) [32]byte { return signed.Derive(k.secret, purpose) }

// AppearsIn reports whether text has the secret in hex, where it would pass for a hash or a public key.
func (k Key) AppearsIn(text string) bool {
	return strings.Contains(strings.ToLower(text), hex.EncodeToString(k.secret[:]))
}
