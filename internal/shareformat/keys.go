// Package shareformat defines what the makers and readers of private links agree on, with each
// other and with the server: keys and secrets (keys.go), headers and statuses (protocol.go), and
// the encryption of the content (envelope.go and records.go). docs/private-links.md describes the
// format, and web/app implements it for browsers.
package shareformat

import (
	"crypto/hkdf"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
)

const pbkdf2Iterations = 600_000

// Key is a link's secret key, which follows the # in its URL. It is never sent to the server.
type Key [16]byte

// NewKey returns a random key.
func NewKey() (k Key) {
	_, _ = rand.Read(k[:]) // it never fails
	return k
}

// ParseKey reads what Text wrote.
func ParseKey(text string) (k Key, ok bool) {
	ok = decode(k[:], text)
	return k, ok
}

// Text returns the key in base64url with no padding. Its last character is always a letter, so no
// chat program takes it for punctuation.
func (k Key) Text() string { return base64.RawURLEncoding.EncodeToString(k[:]) }

// Access derives the secret that shows a server that the sender has the key.
func (k Key) Access() Secret { return Secret(derive(k[:], "access", len(Secret{}))) }

// DerivedKeys holds the secrets that are derived from a key and a passphrase together.
type DerivedKeys struct {
	// Proof is the secret that claims a download from the server.
	Proof Secret
	// content is the keying material with which the content is encrypted.
	content []byte
}

// Unlock derives the proof and the content's keying material. passphrase must be in Unicode's form
// NFC, or "" for none. It cannot tell whether the passphrase is right.
func (k Key) Unlock(passphrase string) (DerivedKeys, error) {
	material := k[:]
	if passphrase != "" {
		// The salt is the key's, so that a server cannot begin to guess before it has the link.
		stretched, err := pbkdf2.Key(sha256.New, passphrase, derive(k[:], "salt", 16), pbkdf2Iterations, sha256.Size)
		if err != nil {
			return DerivedKeys{}, err
		}
		material = append(material, stretched...)
	}
	return DerivedKeys{Secret(derive(material, "proof", len(Secret{}))), derive(material, "content", sha256.Size)}, nil
}

// derive returns length bytes that are derived from material for one named purpose.
func derive(material []byte, purpose string, length int) []byte {
	return hkdfKey(material, nil, "drupe share 1 "+purpose, length)
}

// hkdfKey returns length bytes of HKDF-SHA256.
func hkdfKey(material, salt []byte, info string, length int) []byte {
	key, _ := hkdf.Key(sha256.New, material, salt, info, length) // it fails only on lengths that we do not use
	return key
}

// Secret is a value that a client sends to the server, which stores only its hash.
type Secret [32]byte

// NewSecret returns a random Secret.
func NewSecret() (s Secret) {
	_, _ = rand.Read(s[:])
	return s
}

// ParseSecret reads what Text wrote.
func ParseSecret(text string) (s Secret, ok bool) {
	ok = decode(s[:], text)
	return s, ok
}

// Text returns the secret in base64url with no padding.
func (s Secret) Text() string { return base64.RawURLEncoding.EncodeToString(s[:]) }

// decode decodes unpadded base64url, and reports whether it is valid and exactly as long as into.
func decode(into []byte, text string) bool {
	raw, err := base64.RawURLEncoding.Strict().DecodeString(text)
	copy(into, raw)
	return err == nil && len(raw) == len(into)
}

// ID names a share. It gives access to nothing, and so may be logged.
type ID [16]byte

// IDOf returns the id of the share that a receipt is for, which is the first half of the receipt's
// SHA-256. So only the receipt's holder can ever use an id, even after the server has forgotten the
// share.
func IDOf(receipt Secret) ID {
	sum := sha256.Sum256(receipt[:])
	return ID(sum[:len(ID{})])
}

// ParseID parses 32 hex digits, in either case.
func ParseID(text string) (id ID, ok bool) {
	if len(text) != hex.EncodedLen(len(id)) {
		return id, false
	}
	_, err := hex.Decode(id[:], []byte(text))
	return id, err == nil
}

func (id ID) String() string { return hex.EncodeToString(id[:]) }
