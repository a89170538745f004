package signed

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/btcsuite/btcd/btcec/v2"
	"github.com/btcsuite/btcd/btcec/v2/schnorr"
	"github.com/nbd-wtf/go-nostr"
)

const (
	// TokenKind is the Nostr event kind of Blossom's tokens (BUD-11).
	TokenKind = 24242
	// backdating is how far in the past a token is dated. Some servers refuse a token from the future,
	// and our clock may run a little fast.
	backdating = 10 * time.Second
)

// Grant is what a token permits.
type Grant struct {
	// Verb is the action: upload, delete, get, list or media.
	Verb string
	// Host is the one server that may take the token.
	Host string
	// Hashes name the blobs, in lower-case hex.
	Hashes []string
	// Life is how long the token is valid after it is signed.
	Life time.Duration
}

// PublicKey returns the Nostr public key of a secret key.
func PublicKey(secret [32]byte) [32]byte {
	_, public := btcec.PrivKeyFromBytes(secret[:])
	return [32]byte(schnorr.SerializePubKey(public))
}

// Derive returns a new secret for one purpose, as the HMAC-SHA256 of the purpose under secret. The
// result reveals nothing of secret.
func Derive(secret [32]byte, purpose string) [32]byte {
	mac := hmac.New(sha256.New, secret[:])
	mac.Write([]byte(purpose))
	return [32]byte(mac.Sum(nil))
}

// HostOf returns a server's host without its port, as a token's server tag names it. An IPv6
// address keeps its brackets, or servers would take its last group for a port.
func HostOf(server *url.URL) string { return strings.TrimSuffix(server.Host, ":"+server.Port()) }

// Sign signs a token for the grant, and returns it as the value of an Authorization header.
func (g Grant) Sign(secret [32]byte, now time.Time) (string, error) {
	event := nostr.Event{
		Kind: TokenKind, CreatedAt: nostr.Timestamp(now.Add(-backdating).Unix()), Content: "Allow " + g.Verb + " on " + g.Host,
		Tags: nostr.Tags{{"t", g.Verb}, {"expiration", strconv.FormatInt(now.Add(g.Life).Unix(), 10)}, {"server", strings.ToLower(g.Host)}},
	}
	for _, hash := range g.Hashes {
		event.Tags = append(event.Tags, nostr.Tag{"x", hash})
	}
	if err := event.Sign(hex.EncodeToString(secret[:])); err != nil {
		return "", err
	}
	// Servers disagree on the form of base64. Whole groups of three bytes need no padding, and
	// ASCII without > ? or ~ is the same in both alphabets, so every server can decode the token.
	text := event.String()
	text += "  "[:(3-len(text)%3)%3]
	return "Nostr " + base64.RawURLEncoding.EncodeToString([]byte(text)), nil
}
