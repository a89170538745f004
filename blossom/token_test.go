package blossom

import (
	"encoding/base64"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/btcsuite/btcd/btcec/v2"
	"github.com/btcsuite/btcd/btcec/v2/schnorr"
	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestTokenChecks(t *testing.T) {
	r := start(t, setup{})
	now := r.clock.Now()
	draft := func() nostr.Event { return testkit.Draft(now, "upload", hexOf(photo)) }
	signed := func(change func(*nostr.Event)) string {
		event := draft()
		change(&event)
		return testkit.Header(alice.Sign(event))
	}
	tampered := func(change func(*nostr.Event)) string {
		event := alice.Sign(draft())
		change(&event)
		return testkit.Header(event)
	}
	const verbTag, expirationTag, hashTag = 0, 1, 2
	withTag := func(i int, tag ...string) string { return signed(func(e *nostr.Event) { e.Tags[i] = tag }) }
	plus := func(tags ...nostr.Tag) string {
		return signed(func(e *nostr.Event) { e.Tags = append(tags, e.Tags...) })
	}
	encoded := func(json string) string { return "Nostr " + base64.StdEncoding.EncodeToString([]byte(json)) }
	var manyHashes nostr.Tags
	for i := range 500 {
		manyHashes = append(manyHashes, nostr.Tag{"x", hexOf([]byte(strconv.Itoa(i)))})
	}
	accented := draft()
	accented.Content = "Upload café.jpg"

	// The value is part of the reason, or "" for a token that is good.
	for header, want := range map[string]string{
		strings.Replace(plus(), "Nostr ", "nostr   ", 1): "",
		plus(manyHashes...):               "",
		plus(nostr.Tag{}, nostr.Tag{"x"}): "",
		plus(nostr.Tag{"server", "other.example"}, nostr.Tag{"server", "Media.Example.com:443"}): "",
		withTag(hashTag, "x", strings.ToUpper(hexOf(photo))):                                     "",
		withTag(expirationTag, "expiration", "99999999999999999999999"):                          "",
		signed(func(e *nostr.Event) { e.CreatedAt += 300 }):                                      "",
		signed(func(e *nostr.Event) { e.CreatedAt = 1 }):                                         "",
		encoded(strings.Replace(alice.Sign(accented).String(), "é", "\xe9", 1)):                  "",

		"Bearer abc":                           "must be: Nostr",
		"Nostr":                                "JSON",
		"Nostr ***":                            "base64",
		encoded("[]"):                          "JSON",
		encoded("null"):                        "kind",
		encoded("{}"):                          "kind",
		encoded(`{"kind":24242,"tags":[[1]]}`): "JSON",
		signed(func(e *nostr.Event) { e.Kind = 27235 }):                           "kind",
		signed(func(e *nostr.Event) { e.CreatedAt += 301 }):                       "created_at",
		tampered(func(e *nostr.Event) { e.ID = "ab" }):                            "id",
		tampered(func(e *nostr.Event) { e.ID = hexOf(nil) }):                      "id",
		tampered(func(e *nostr.Event) { e.Content = "other"; e.ID = e.GetID() }):  "signature",
		tampered(func(e *nostr.Event) { e.PubKey = bob.Hex(); e.ID = e.GetID() }): "signature",
		tampered(func(e *nostr.Event) { e.Sig = "" }):                             "signature",
		signedWithUpperCaseKey(t, draft()):                                        "lower-case",
		withTag(verbTag, "t", "delete"):                                           "t tag",
		withTag(verbTag, "t", "uploadx"):                                          "t tag",
		withTag(verbTag, "t"):                                                     "t tag",
		withTag(hashTag, "xs", hexOf(photo)):                                      "no x tag",
		withTag(hashTag, "x", hexOf(photo)[:32]):                                  "no x tag",
		withTag(expirationTag, "expirations", "99999999999"):                      "no expiration",
		withTag(expirationTag, "expiration", "soon"):                              "Unix seconds",
		withTag(expirationTag, "expiration", fmt.Sprint(now.Unix())):              "expired",
		plus(nostr.Tag{"server", "media.example.com.evil.example"}):               "server tag",
		plus(nostr.Tag{"server", "https://media.example.com@evil.example"}):       "server tag",
		plus(nostr.Tag{"server", "127.0.0.1"}):                                    "server tag", // the Host header does not count
	} {
		got := r.do("HEAD", "/upload", nil, "Authorization", header, "X-SHA-256", hexOf(photo))
		reason := got.Header.Get("X-Reason")
		if want == "" && got.StatusCode != 200 || want != "" && (got.StatusCode != 401 || !strings.Contains(reason, want)) {
			t.Errorf("got %d %q, want %q, for %.400s", got.StatusCode, reason, want, header)
		}
	}
}

func signedWithUpperCaseKey(t *testing.T, event nostr.Event) string {
	secret, public := btcec.PrivKeyFromBytes(testkit.Bytes("secret", 32))
	event.PubKey = fmt.Sprintf("%X", schnorr.SerializePubKey(public))
	event.ID = event.GetID()
	id, _ := cache.ParseHash(event.ID)
	signature, err := schnorr.Sign(secret, id[:])
	must(t, err)
	event.Sig = fmt.Sprintf("%x", signature.Serialize())
	return testkit.Header(event)
}
