// Package auth verifies the signed Nostr events that clients send in the Authorization header:
// Blossom tokens (BUD-11, token.go) and signatures of one request (NIP-98, nip98.go). It tells who
// signed and for what, and leaves to the caller whether that key is allowed. Every error has the
// status 401.
package auth

import (
	"encoding/base64"
	"encoding/json"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/blossom/internal/httpparse"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/signed"
)

const (
	// BlossomKind is the event kind of a Blossom token.
	BlossomKind = signed.TokenKind
	// maxClockAhead is how far in the future a token's created_at may be, for a client whose clock
	// is fast.
	maxClockAhead = 5 * time.Minute
)

// The verbs, which are the values of a token's t tag.
const (
	VerbUpload = "upload"
	VerbDelete = "delete"
	VerbGet    = "get"
)

// Token is an authorization event (BUD-11 or NIP-98) whose signature has been verified. Its Check
// methods say what it permits.
type Token struct {
	Signer    cache.Owner
	createdAt int64
	tags      nostr.Tags
}

// Parse decodes an Authorization header, and verifies the kind and the signature of the event in
// it. It checks neither times nor tags.
func Parse(header string, kind int) (*Token, error) {
	if header == "" {
		return nil, httperr.Unauthorized("this needs an Authorization header with a signed Nostr event of kind %d", kind)
	}
	scheme, encoded, _ := strings.Cut(strings.TrimSpace(header), " ")
	if !strings.EqualFold(scheme, "Nostr") {
		return nil, httperr.Unauthorized("the Authorization header must be: Nostr <base64 of a signed event>")
	}
	raw, err := decodeBase64(strings.TrimSpace(encoded))
	if err != nil {
		return nil, httperr.Unauthorized("the token is not base64")
	}
	var event nostr.Event
	if err := json.Unmarshal(asUTF8(raw), &event); err != nil {
		return nil, httperr.Unauthorized("the token is not a Nostr event in JSON")
	}
	if event.Kind != kind {
		return nil, httperr.Unauthorized("the token's kind must be %d", kind)
	}
	signer, err := signed.Author(&event)
	if err != nil {
		return nil, httperr.Unauthorized("the token's %v", err)
	}
	return &Token{Signer: signer, createdAt: int64(event.CreatedAt), tags: event.Tags}, nil
}

// decodeBase64 decodes the standard or the URL alphabet, with or without padding.
func decodeBase64(text string) ([]byte, error) {
	text = strings.TrimRight(text, "=")
	if strings.ContainsAny(text, "-_") {
		return base64.RawURLEncoding.DecodeString(text)
	}
	return base64.RawStdEncoding.DecodeString(text)
}

// asUTF8 converts raw from Latin-1 unless it is valid UTF-8. JavaScript's btoa writes a file name
// such as "café" in Latin-1.
func asUTF8(raw []byte) []byte {
	if utf8.Valid(raw) {
		return raw
	}
	text := make([]byte, 0, 2*len(raw))
	for _, b := range raw {
		text = utf8.AppendRune(text, rune(b))
	}
	return text
}

// values returns the value of each tag with this name.
func (t *Token) values(name string) []string { return signed.Values(t.tags, name) }

// Blobs returns the hashes in the token's x tags.
func (t *Token) Blobs() (hashes []cache.Hash) {
	for _, x := range t.values("x") {
		if h, ok := cache.ParseHash(x); ok {
			hashes = append(hashes, h)
		}
	}
	return slices.Compact(hashes)
}

// Check returns an error unless the Blossom token is valid now, for this verb, on the server with
// this host name. It needs an x tag, but leaves it to CheckBlob or CheckShare to say whether that
// names the right thing.
func (t *Token) Check(verb string, host string, now time.Time) error {
	expirations := t.values("expiration")
	if len(expirations) == 0 {
		return httperr.Unauthorized("the token has no expiration tag")
	}
	expiration, ok := httpparse.Decimal(expirations[0], httpparse.MaxUnixTime)
	servers := t.values("server")
	switch {
	case !ok:
		return httperr.Unauthorized("the token's expiration is not a time in Unix seconds")
	case expiration <= now.Unix():
		return httperr.Unauthorized("the token has expired; the server's time is %d", now.Unix())
	case t.createdAt > now.Add(maxClockAhead).Unix():
		return httperr.Unauthorized("the token's created_at is in the future; the server's time is %d", now.Unix())
	case !slices.Contains(t.values("t"), verb):
		return httperr.Unauthorized("the token's t tag must be %s", verb)
	case len(servers) > 0 && !slices.ContainsFunc(servers, func(server string) bool { return SameHost(HostOf(server), host) }):
		return httperr.Unauthorized("the token's server tag does not name this server, %s", host)
	case len(t.values("x")) == 0:
		return httperr.Unauthorized("the token has no x tag with the blob's SHA-256")
	}
	return nil
}

// IsOnlyFor reports whether the token has a server tag, and no such tag names another host. Any
// other token may have been sent to other servers too, which can replay it.
func (t *Token) IsOnlyFor(host string) bool {
	servers := t.values("server")
	return len(servers) > 0 && !slices.ContainsFunc(servers, func(server string) bool { return !SameHost(HostOf(server), host) })
}

// CheckBlob returns an error unless an x tag names the blob h.
func (t *Token) CheckBlob(h cache.Hash) error { return t.checkXTag("blob", h.String()) }

// CheckShare returns an error unless an x tag names the private link with this id, given in hex.
func (t *Token) CheckShare(id string) error { return t.checkXTag("share", id) }

// checkXTag returns an error unless an x tag equals want, ignoring case. kind is the noun for the
// error's text. A blob's token can never pass for a share's, or the reverse, since an id is half as
// long as a hash.
func (t *Token) checkXTag(kind, want string) error {
	if !slices.ContainsFunc(t.values("x"), func(x string) bool { return strings.EqualFold(x, want) }) {
		return httperr.Unauthorized("no x tag of the token names the %s %s", kind, want)
	}
	return nil
}
