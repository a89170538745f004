package playlist

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
)

var viewer, attacker = netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("192.0.2.2/32")

func segment(stream string, number int) cache.Hash {
	return sha256.Sum256(fmt.Append(nil, stream, " ", number))
}

// remember gives o a playlist of a stream's first segments, from one server.
func remember(t *testing.T, o *Origins, client limit.Client, server, stream string, count int) {
	text := []byte("#EXTM3U\n")
	for i := range count {
		text = fmt.Appendf(text, "%s.ts\n", segment(stream, i))
	}
	o.Remember(t.Context(), client, []Origin{{Server: server}}, sha256.Sum256(text), io.NewSectionReader(strings.NewReader(string(text)), 0, int64(len(text))))
}

func TestOneClientsPlaylistsPushOutOnlyItsOwn(t *testing.T) {
	o := NewOrigins(nil)
	for variant := range 5 {
		remember(t, o, viewer, "honest", fmt.Sprint("film ", variant), 7200)
	}
	remember(t, o, attacker, "hostile", "film 0", 7200) // which moves its cost to the attacker
	for i := range maxNames/maxNamesOfPlaylist + 2 {
		remember(t, o, attacker, "hostile", fmt.Sprint(i), maxNamesOfPlaylist+1)
	}
	for variant := range 5 {
		if found := o.Find(segment(fmt.Sprint("film ", variant), 7199), viewer); !slices.Equal(found, []Origin{{Server: "honest"}}) {
			t.Errorf("variant %d is at %v", variant, found)
		}
	}
	if len(o.naming) > maxNames || o.Find(segment("0", 0), attacker) != nil {
		t.Errorf("%d names are kept, or the oldest is", len(o.naming))
	}
	if o.Find(segment("14", maxNamesOfPlaylist-1), viewer) == nil || o.Find(segment("14", maxNamesOfPlaylist), viewer) != nil {
		t.Error("the newest playlist is not kept up to its bound")
	}
}

func TestPlaylistInUseOutlastsItsClientsOthers(t *testing.T) {
	o := NewOrigins(nil)
	remember(t, o, viewer, "honest", "film", 1)
	for i := range maxNames / namesPerEntry {
		if remember(t, o, viewer, "other", fmt.Sprint(i), 1); o.Find(segment("film", 0), viewer) == nil {
			t.Fatalf("it was lost after %d others", i)
		}
	}
	if len(o.entries) > maxNames/namesPerEntry || o.Find(segment("0", 0), viewer) != nil {
		t.Errorf("%d playlists are kept, or the oldest is", len(o.entries))
	}
}

func TestAnotherClientsOriginsDoNotCrowdOutOnesOwn(t *testing.T) {
	o := NewOrigins(nil)
	remember(t, o, viewer, "honest", "film", 1)
	for i := range 50 {
		remember(t, o, attacker, fmt.Sprint("hostile ", i), "film", 1+i%10)
	}
	if found := o.Find(segment("film", 0), viewer); len(found) != maxFound || found[0].Server != "honest" {
		t.Errorf("found %v", found)
	}
}
