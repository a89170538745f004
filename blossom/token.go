package blossom

import (
	"encoding/base64"
	"encoding/json"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/gofiber/fiber/v2"
	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/signed"
)

const (
	tokenKind = signed.TokenKind
	// maxClockAhead is how fast a client's clock may run.
	maxClockAhead = 5 * time.Minute

	verbUpload = "upload"
	verbDelete = "delete"
	verbGet    = "get"
)

// token is a permission (BUD-11 or NIP-98) whose signature has been verified.
type token struct {
	signer    cache.Owner
	createdAt int64
	tags      nostr.Tags
}

func unauthorized(format string, args ...any) error {
	return refuse(fiber.StatusUnauthorized, format, args...)
}

// parseToken reads an Authorization header and verifies who signed it.
func parseToken(header string, kind int) (*token, error) {
	if header == "" {
		return nil, unauthorized("this needs an Authorization header with a signed Nostr event of kind %d", kind)
	}
	scheme, encoded, _ := strings.Cut(strings.TrimSpace(header), " ")
	if !strings.EqualFold(scheme, "Nostr") {
		return nil, unauthorized("the Authorization header must be: Nostr <base64 of a signed event>")
	}
	raw, err := decodeBase64(strings.TrimSpace(encoded))
	if err != nil {
		return nil, unauthorized("the token is not base64")
	}
	var event nostr.Event
	if err := json.Unmarshal(asUTF8(raw), &event); err != nil {
		return nil, unauthorized("the token is not a Nostr event in JSON")
	}
	if event.Kind != kind {
		return nil, unauthorized("the token's kind must be %d", kind)
	}
	signer, err := signed.Author(&event)
	if err != nil {
		return nil, unauthorized("the token's %v", err)
	}
	return &token{signer: signer, createdAt: int64(event.CreatedAt), tags: event.Tags}, nil
}

// decodeBase64 takes either alphabet, with or without padding.
func decodeBase64(text string) ([]byte, error) {
	text = strings.TrimRight(text, "=")
	if strings.ContainsAny(text, "-_") {
		return base64.RawURLEncoding.DecodeString(text)
	}
	return base64.RawStdEncoding.DecodeString(text)
}

// asUTF8 undoes JavaScript's btoa, which writes a file name such as "café" in Latin-1.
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

func (t *token) values(name string) []string { return signed.Values(t.tags, name) }

// blobs returns the hashes that the token names.
func (t *token) blobs() (hashes []cache.Hash) {
	for _, x := range t.values("x") {
		if h, ok := cache.ParseHash(x); ok {
			hashes = append(hashes, h)
		}
	}
	return slices.Compact(hashes)
}

// check says whether the token permits this verb, here and now, on any blob at all.
func (t *token) check(verb string, host string, now time.Time) error {
	expirations := t.values("expiration")
	if len(expirations) == 0 {
		return unauthorized("the token has no expiration tag")
	}
	expiration, ok := parseUpTo(expirations[0], latestTime)
	servers := t.values("server")
	switch {
	case !ok:
		return unauthorized("the token's expiration is not a time in Unix seconds")
	case expiration <= now.Unix():
		return unauthorized("the token has expired; the server's time is %d", now.Unix())
	case t.createdAt > now.Add(maxClockAhead).Unix():
		return unauthorized("the token's created_at is in the future; the server's time is %d", now.Unix())
	case !slices.Contains(t.values("t"), verb):
		return unauthorized("the token's t tag must be %s", verb)
	case len(servers) > 0 && !slices.ContainsFunc(servers, func(server string) bool { return sameHost(hostOf(server), host) }):
		return unauthorized("the token's server tag does not name this server, %s", host)
	case len(t.values("x")) == 0:
		return unauthorized("the token has no x tag with the blob's SHA-256")
	}
	return nil
}

func (t *token) checkNames(h cache.Hash) error { return t.checkHasX("blob", h.String()) }

// checkHasX lets no blob's token stand for a share's, or the reverse, since an id is half as long as a hash.
func (t *token) checkHasX(kind, want string) error {
	if !slices.ContainsFunc(t.values("x"), func(x string) bool { return strings.EqualFold(x, want) }) {
		return unauthorized("no x tag of the token names the %s %s", kind, want)
	}
	return nil
}

// hostOf reduces a host, a host and port, or a URL to a host name. It gives "" for anything else.
func hostOf(server string) string {
	if !strings.Contains(server, "://") {
		server = "//" + server
	}
	parsed, err := url.Parse(server)
	if err != nil {
		return ""
	}
	return parsed.Hostname()
}

// sameHost takes the names of the loopback address as one.
func sameHost(a, b string) bool {
	return strings.EqualFold(strings.TrimSuffix(a, "."), strings.TrimSuffix(b, ".")) || isLoopback(a) && isLoopback(b)
}

func isLoopback(host string) bool {
	return strings.EqualFold(host, "localhost") || host == "127.0.0.1" || host == "::1"
}
