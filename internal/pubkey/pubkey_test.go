package pubkey

import (
	"strings"
	"testing"

	"github.com/btcsuite/btcd/btcutil/bech32"
	"github.com/nbd-wtf/go-nostr/nip19"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const alice = testkit.Key("alice")

func TestParseTakesEveryForm(t *testing.T) {
	profile, err := nip19.EncodeProfile(alice.Hex(), []string{"wss://relay.example"})
	testkit.Must(t, err)
	for _, text := range []string{
		alice.Hex(), strings.ToUpper(alice.Hex()), alice.Npub(), strings.ToUpper(alice.Npub()),
		profile, "nostr:" + alice.Npub(), "nostr:" + profile,
	} {
		if key, err := Parse(text); err != nil || key != alice.Bytes() {
			t.Errorf("Parse(%q) = %x, %v", text, key, err)
		}
	}
}

func TestParseRefusesWithoutEcho(t *testing.T) {
	// Its length byte promises more than there is, on which nip19 panics.
	truncated, err := bech32.EncodeFromBase256("nprofile", []byte{0, 200, 1, 2, 3})
	testkit.Must(t, err)
	for _, text := range []string{alice.Nsec(), "nostr:" + alice.Nsec(), alice.Npub()[:60], alice.Hex()[2:], truncated, "bob"} {
		if _, err := Parse(text); err == nil || strings.Contains(err.Error(), text) {
			t.Errorf("Parse(%q): %v", text, err)
		}
	}
}
