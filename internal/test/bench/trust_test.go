package bench

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/relay"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/wot"
)

const friendCount, followsEach = 2000, 500

// publishGraph gives the relay the follow lists of root and its friends. No two friends have a
// follow in common, which is the worst case for memory.
func publishGraph(server *relay.Server, root testkit.Key, at time.Time) {
	friends := make([]testkit.Key, friendCount)
	for i := range friends {
		friends[i] = testkit.Key(fmt.Sprint("friend ", i))
		keys := make([]string, followsEach)
		for j := range keys {
			keys[j] = testkit.Hex(fmt.Append(nil, at.Unix(), i, j))
		}
		server.Add(relay.FollowsHex(friends[i], at, keys...))
	}
	server.Add(relay.Follows(root, at, friends...))
}

func awaitTrusted(b *testing.B, server *launch.Server, want int) {
	testkit.Eventually(b, "the crawl has finished", func() bool {
		response, err := http.Get(server.URL + "/_stats")
		testkit.Must(b, err)
		defer response.Body.Close()
		var page struct {
			Trust struct {
				Trusted  int
				Complete bool
			}
		}
		testkit.Must(b, json.NewDecoder(response.Body).Decode(&page))
		time.Sleep(20 * time.Millisecond)
		return page.Trust.Complete && page.Trust.Trusted == want
	})
}

// BenchmarkCrawl fails if a crawl of 2,000 follows with 500 follows each takes 15 s or 200 MB. It needs Linux.
func BenchmarkCrawl(b *testing.B) {
	const root, trusted, targetSeconds, targetMB = testkit.Key("root"), 1 + friendCount + friendCount*followsEach, 15, 200
	for b.Loop() {
		source, dir, now := relay.Start(b, nil), b.TempDir(), time.Now()
		measure := func(name string, want int) {
			started := time.Now()
			server := launch.Start(b, dir, "FEATURE_UPLOAD_ENABLED=wot", "ALLOWED_NPUBS="+root.Npub(), "NOSTR_RELAYS="+source.URL)
			awaitTrusted(b, server, want)
			seconds, peak := time.Since(started).Seconds(), residentMB(b, server, "VmHWM:")
			server.Kill()
			b.ReportMetric(seconds, name+"-s")
			b.ReportMetric(peak, name+"-MB")
			if seconds >= targetSeconds || peak >= targetMB {
				b.Errorf("%s took %.1f s and %.0f MB, and the targets are under %d and %d", name, seconds, peak, targetSeconds, targetMB)
			}
		}
		publishGraph(source, root, now.Add(-time.Hour))
		measure("first", trusted)

		source.SetDown(true)
		measure("restart", trusted)
		timeChecks(b, wot.Options{Path: filepath.Join(dir, "files/.drupe/events.db"), Roots: [][32]byte{root.Bytes()}})

		source.Forget()
		publishGraph(source, root, now)
		source.Add(relay.Mutes(root, now, "friend 0"))
		source.SetDown(false)
		measure("refresh", trusted-1-followsEach)
	}
}

// timeChecks reports the time of one trust check, and fails if a check allocates. It asks about
// another key each time, so that the table is not in the processor's cache.
func timeChecks(b *testing.B, options wot.Options) {
	network, err := wot.Open(options)
	testkit.Must(b, err)
	defer network.Close()
	const checks = 1_000_000
	i, started := 0, time.Now()
	allocations := testing.AllocsPerRun(checks, func() {
		i++
		network.Standing([32]byte{byte(i), byte(i >> 8), byte(i >> 16)})
	})
	b.ReportMetric(float64(time.Since(started).Nanoseconds())/checks, "check-ns")
	if allocations > 0 {
		b.Errorf("a check allocates %v times", allocations)
	}
}
