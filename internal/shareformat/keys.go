// Package shareformat is what the makers and readers of private links agree on, with each other
// and with the server. docs/private-links.md describes it, and web/app has it for browsers.
package shareformat

import (
	"crypto/hkdf"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
)

const passphraseRounds = 600_000

// Key is what follows a link's #. It is never sent.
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

// Text is base64url with no padding. Its last character is a letter, so no chat program takes it for punctuation.
func (k Key) Text() string { return base64.RawURLEncoding.EncodeToString(k[:]) }

// Access shows a server that the sender has the key.
func (k Key) Access() Secret { return Secret(derive(k[:], "access", len(Secret{}))) }

// Unlocked is what a key and a passphrase give together.
type Unlocked struct {
	// Proof claims a download.
	Proof Secret
	// content is the keying material of the records.
	content []byte
}

// Unlock takes a passphrase in Unicode's form NFC, or "" for none.
func (k Key) Unlock(passphrase string) (Unlocked, error) {
	material := k[:]
	if passphrase != "" {
		// The salt is the key's, so that a server cannot begin to guess before it has the link.
		stretched, err := pbkdf2.Key(sha256.New, passphrase, derive(k[:], "salt", 16), passphraseRounds, sha256.Size)
		if err != nil {
			return Unlocked{}, err
		}
		material = append(material, stretched...)
	}
	return Unlocked{Secret(derive(material, "proof", len(Secret{}))), derive(material, "content", sha256.Size)}, nil
}

func derive(material []byte, purpose string, length int) []byte {
	return expand(material, nil, "drupe share 1 "+purpose, length)
}

func expand(material, salt []byte, info string, length int) []byte {
	key, _ := hkdf.Key(sha256.New, material, salt, info, length) // it fails only on lengths that we do not use
	return key
}

// Secret is a value that the server is shown, and keeps only the hash of.
type Secret [32]byte

// NewSecret returns a random one.
func NewSecret() (s Secret) {
	_, _ = rand.Read(s[:])
	return s
}

// ParseSecret reads what Text wrote.
func ParseSecret(text string) (s Secret, ok bool) {
	ok = decode(s[:], text)
	return s, ok
}

// Text is base64url with no padding.
func (s Secret) Text() string { return base64.RawURLEncoding.EncodeToString(s[:]) }

func decode(into []byte, text string) bool {
	raw, err := base64.RawURLEncoding.Strict().DecodeString(text)
	copy(into, raw)
	return err == nil && len(raw) == len(into)
}

// ID names a share. It opens nothing, and so may be logged.
type ID [16]byte

// IDOf returns the share that a receipt is for. So only its maker can ever take an id, even once it is forgotten.
func IDOf(receipt Secret) ID {
	sum := sha256.Sum256(receipt[:])
	return ID(sum[:len(ID{})])
}

// ParseID takes hex in either case.
func ParseID(text string) (id ID, ok bool) {
	if len(text) != hex.EncodedLen(len(id)) {
		return id, false
	}
	_, err := hex.Decode(id[:], []byte(text))
	return id, err == nil
}

func (id ID) String() string { return hex.EncodeToString(id[:]) }
