package testkit

import (
	"encoding/base64"
	"encoding/hex"
	"strconv"
	"time"

	"github.com/nbd-wtf/go-nostr"
	"github.com/nbd-wtf/go-nostr/nip19"
)

// Key is a Nostr key pair for tests. It is derived from the string, so the same name always gives
// the same key.
type Key string

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (k Key) secret() string { return Hex([]byte("test key " + k)) }

// Hex returns the public key in hex.
func (k Key) Hex() string { return must(nostr.GetPublicKey(k.secret())) }

// Bytes returns the public key as bytes.
func (k Key) Bytes() [32]byte { return [32]byte(must(hex.DecodeString(k.Hex()))) }

// Npub returns the public key as an npub.
func (k Key) Npub() string { return must(nip19.EncodePublicKey(k.Hex())) }

// Nsec returns the secret key as an nsec.
func (k Key) Nsec() string { return must(nip19.EncodePrivateKey(k.secret())) }

// Draft returns an unsigned token that permits a verb on some blobs for an hour.
func Draft(now time.Time, verb string, hashes ...string) nostr.Event {
	tags := nostr.Tags{{"t", verb}, {"expiration", strconv.FormatInt(now.Unix()+3600, 10)}}
	for _, hash := range hashes {
		tags = append(tags, nostr.Tag{"x", hash})
	}
	return nostr.Event{Kind: 24242, CreatedAt: nostr.Timestamp(now.Unix()), Content: verb, Tags: tags}
}

// Sign returns the event with this key's signature.
func (k Key) Sign(event nostr.Event) nostr.Event {
	if err := event.Sign(k.secret()); err != nil {
		panic(err)
	}
	return event
}

// Header returns the Authorization value that carries an event.
func Header(event nostr.Event) string {
	return "Nostr " + base64.StdEncoding.EncodeToString([]byte(event.String()))
}

// Token returns an Authorization value that permits a verb on some blobs for an hour.
func (k Key) Token(now time.Time, verb string, hashes ...string) string {
	return Header(k.Sign(Draft(now, verb, hashes...)))
}

// RequestToken returns an Authorization value for one HTTP request (NIP-98).
func (k Key) RequestToken(now time.Time, method, url string) string {
	return Header(k.Sign(nostr.Event{Kind: 27235, CreatedAt: nostr.Timestamp(now.Unix()), Tags: nostr.Tags{{"u", url}, {"method", method}}}))
}

// Report returns a signed report of some blobs as spam (BUD-09).
func (k Key) Report(now time.Time, content string, hashes ...string) nostr.Event {
	event := nostr.Event{Kind: 1984, CreatedAt: nostr.Timestamp(now.Unix()), Content: content}
	for _, hash := range hashes {
		event.Tags = append(event.Tags, nostr.Tag{"x", hash, "spam"})
	}
	return k.Sign(event)
}
