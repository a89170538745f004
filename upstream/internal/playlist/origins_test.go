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

func find(o *Origins, stream string, number int, client limit.Client) []Origin {
	found, _ := o.Find(segment(stream, number), client)
	return found
}

func TestOneClientsPlaylistsPushOutOnlyItsOwn(t *testing.T) {
	o := NewOrigins(nil)
	o.capacity = 4000
	for variant := range 5 {
		remember(t, o, viewer, "honest", fmt.Sprint("film ", variant), 100)
	}
	remember(t, o, attacker, "hostile", "film 0", 100) // which moves its cost to the attacker
	for i := range 15 {
		remember(t, o, attacker, "hostile", fmt.Sprint(i), 300)
	}
	for variant := range 5 {
		if found := find(o, fmt.Sprint("film ", variant), 99, viewer); !slices.Equal(found, []Origin{{Server: "honest"}}) {
			t.Errorf("variant %d is at %v", variant, found)
		}
	}
	if len(o.naming) > o.capacity || find(o, "0", 0, attacker) != nil || find(o, "14", 299, attacker) == nil {
		t.Errorf("%d names are kept, or the wrong playlists are", len(o.naming))
	}
}

func TestLongPlaylistIsKeptUpToItsBound(t *testing.T) {
	o := NewOrigins(nil)
	remember(t, o, viewer, "honest", "film", maxNamesOfPlaylist+1)
	if find(o, "film", maxNamesOfPlaylist-1, viewer) == nil || find(o, "film", maxNamesOfPlaylist, viewer) != nil {
		t.Error("the playlist is not kept up to its bound")
	}
}

func TestPlaylistInUseOutlastsItsClientsOthers(t *testing.T) {
	o := NewOrigins(nil)
	remember(t, o, viewer, "honest", "film", 1)
	for i := range maxNames / namesPerEntry {
		if remember(t, o, viewer, "other", fmt.Sprint(i), 1); find(o, "film", 0, viewer) == nil {
			t.Fatalf("it was lost after %d others", i)
		}
	}
	if len(o.entries) > maxNames/namesPerEntry || find(o, "0", 0, viewer) != nil {
		t.Errorf("%d playlists are kept, or the oldest is", len(o.entries))
	}
}

func TestAnotherClientsOriginsDoNotCrowdOutOnesOwn(t *testing.T) {
	o := NewOrigins(nil)
	remember(t, o, viewer, "honest", "film", 1)
	for i := range 50 {
		remember(t, o, attacker, fmt.Sprint("hostile ", i), "film", 1+i%10)
	}
	if found, own := o.Find(segment("film", 0), viewer); len(found) != maxFound || own != 1 || found[0].Server != "honest" {
		t.Errorf("found %v, and %d of them are its own", found, own)
	}
}
