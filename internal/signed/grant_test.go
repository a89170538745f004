package signed

import (
	"encoding/base64"
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestGrantReadsTheSameInEveryFormOfBase64(t *testing.T) {
	now, hash := time.Unix(1790000000, 0), testkit.Hex(nil)
	for _, host := range []string{"a.example", "ab.example", "ABC.example", "::1"} {
		header, err := Grant{Verb: "upload", Host: host, Hashes: []string{hash}, Life: time.Minute}.Sign([32]byte{1}, now)
		testkit.Must(t, err)
		for _, form := range []*base64.Encoding{base64.StdEncoding, base64.RawStdEncoding, base64.URLEncoding, base64.RawURLEncoding} {
			text, err := form.DecodeString(strings.TrimPrefix(header, "Nostr "))
			testkit.Must(t, err)
			var event nostr.Event
			testkit.Must(t, json.Unmarshal(text, &event))
			_, err = Author(&event)
			testkit.Must(t, err)
			got := slices.Concat(Values(event.Tags, "t"), Values(event.Tags, "server"), Values(event.Tags, "x"), Values(event.Tags, "expiration"))
			if want := []string{"upload", strings.ToLower(host), hash, "1790000060"}; !slices.Equal(got, want) {
				t.Errorf("got %q, want %q", got, want)
			}
		}
	}
}
