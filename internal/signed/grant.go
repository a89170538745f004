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
	// TokenKind is that of Blossom's tokens (BUD-11).
	TokenKind = 24242
	// backdating is for servers that refuse a token from their future, when our clock runs a little fast.
	backdating = 10 * time.Second
)

// Grant is what a token permits.
type Grant struct {
	Verb string
	// Host is the one server that may take the token.
	Host string
	// Hashes name the blobs, in lower-case hex.
	Hashes []string
	Life   time.Duration
}

// PublicKey returns who signs with a secret.
func PublicKey(secret [32]byte) [32]byte {
	_, public := btcec.PrivKeyFromBytes(secret[:])
	return [32]byte(schnorr.SerializePubKey(public))
}

// Derive returns a secret that only this one gives for a purpose, and that tells nothing of it.
func Derive(secret [32]byte, purpose string) [32]byte {
	mac := hmac.New(sha256.New, secret[:])
	mac.Write([]byte(purpose))
	return [32]byte(mac.Sum(nil))
}

// HostOf returns the name by which a token knows a server.
// An IPv6 address keeps its brackets, without which servers take its end for a port.
func HostOf(server *url.URL) string { return strings.TrimSuffix(server.Host, ":"+server.Port()) }

// Sign returns the value of an Authorization header.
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
	// ASCII without > ? or ~ is the same in both alphabets, so every one of them reads this.
	text := event.String()
	text += "  "[:(3-len(text)%3)%3]
	return "Nostr " + base64.RawURLEncoding.EncodeToString([]byte(text)), nil
}
