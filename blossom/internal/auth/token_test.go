package auth

import (
	"encoding/base64"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const alice = testkit.Key("alice")

func TestAllFourBase64Forms(t *testing.T) {
	event := testkit.Draft(time.Now(), "upload")
	// This content puts the letters in which the alphabets differ into the encoding, at each length.
	for event.Content = "???>>>~~~"; len(event.Content) < 12; event.Content += "?" {
		raw := []byte(alice.Sign(event).String())
		for _, form := range []*base64.Encoding{base64.StdEncoding, base64.RawStdEncoding, base64.URLEncoding, base64.RawURLEncoding} {
			if got, err := Parse("Nostr "+form.EncodeToString(raw), BlossomKind); err != nil || got.Signer != alice.Bytes() {
				t.Errorf("got %v, %v", got, err)
			}
		}
	}
}

func FuzzParseToken(f *testing.F) {
	now := time.Unix(1_790_000_000, 0)
	event := testkit.Draft(now, "upload", testkit.Hex(testkit.Sample("photo.jpg")))
	event.Tags = append(event.Tags, nostr.Tag{"server", "https://media.example.com/"})
	for _, seed := range []string{alice.Sign(event).String(), "null", "{}", `{"kind":24242,"id":"","tags":[[],null]}`, "\xff"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		for _, header := range []string{string(raw), "Nostr " + base64.RawURLEncoding.EncodeToString(raw)} {
			parsed, err := Parse(header, BlossomKind)
			if err == nil {
				// The fuzzer cannot sign, so whatever passes must be the one signed event.
				if parsed.Signer != alice.Bytes() || fmt.Sprint(parsed.tags) != fmt.Sprint(event.Tags) {
					t.Fatalf("accepted %q", raw)
				}
				testkit.Must(t, parsed.Check("upload", "media.example.com", now))
			} else if refusal, ok := errors.AsType[*httperr.Error](err); !ok || refusal.Status != 401 {
				t.Fatalf("%q gave %v", raw, err)
			}
		}
	})
}
