//go:build linux

package bench

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// comparison holds the runs of one load, for each server. Drupe is the first.
type comparison struct {
	servers []benchServer
	runs    [][]outcome
}

// warmingRuns is what every server needs to fill its caches under a Zipf load.
const warmingRuns = 5

// runInterleaved runs a load against each server in rotation. The first warming runs of each are
// not recorded.
func runInterleaved(b *testing.B, servers []benchServer, l load, warming int) comparison {
	h := comparison{servers, make([][]outcome, len(servers))}
	for run := range warming + *runCount {
		for i, server := range servers {
			if o := l.on(b, server); run >= warming {
				h.runs[i] = append(h.runs[i], o)
			}
		}
	}
	return h
}

// compare adds a row with Drupe's median divided by the best median among the named peers, or
// among all peers if none is named.
func (t *table) compare(b *testing.B, work string, h comparison, m metric, goal target, peers ...string) {
	var theirs []float64
	var beside []string
	for i, server := range h.servers {
		if i > 0 && (peers == nil || slices.Contains(peers, server.name)) {
			figure := medianOf(h.runs[i], m.of)
			theirs, beside = append(theirs, figure), append(beside, server.name+" "+quantity(figure, m.unit))
		}
	}
	ours, best := medianOf(h.runs[0], m.of), slices.Max(theirs)
	if goal.isMost {
		best = slices.Min(theirs)
	}
	t.add(b, work, quantity(ours, m.unit), beside[slices.Index(theirs, best)], ours/best, goal)
}

// awaitQuiet waits until a server has used no CPU for a second, and then flushes the disk.
func awaitQuiet(b *testing.B, pid int) {
	deadline := time.Now().Add(30 * time.Minute)
	for before := time.Duration(-1); time.Now().Before(deadline); time.Sleep(time.Second) {
		used := cpuTime(b, pid)
		if used == before {
			syscall.Sync()
			return
		}
		before = used
	}
	b.Fatal("the server never went idle")
}

var smallBlob = testkit.Bytes("small", 4<<10)

// hitSet has the requests of the loads on stored blobs, in the form that wrkLoad takes.
type hitSet struct {
	small, middling, large string
	ranges, zipf           []string
}

// writeHitSet writes the blobs for those loads into the storage folder of a server that will run
// in dir. It calls link with each file's path within dir, so that other servers can read it too.
func writeHitSet(b *testing.B, dir string, link func(stored string) error) hitSet {
	hold := func(name string, size int) (path string) {
		data := testkit.Bytes(name, size)
		stored := filepath.Join("files", testkit.ShardPath(data, ".bin"))
		testkit.WriteFile(b, dir, stored, data, time.Now())
		testkit.Must(b, link(stored))
		return "/" + filepath.Base(stored)
	}
	hits := hitSet{small: hold("small", len(smallBlob)), middling: hold("middling", 256<<10), large: hold("large", 4<<20)}
	huge := hold("huge", 1<<30)
	var many []string
	for i := range 50_000 {
		many = append(many, hold(fmt.Sprint(i), 16<<10))
	}
	for _, i := range testkit.Zipf(24242, len(many), 0.9, 1_000_000) {
		hits.zipf = append(hits.zipf, many[i])
	}
	for _, i := range rand.New(rand.NewPCG(24242, 0)).Perm(1024) {
		hits.ranges = append(hits.ranges, fmt.Sprintf("%s bytes=%d-%d", huge, i<<20, (i+1)<<20-1))
	}
	return hits
}

// serving compares Drupe's hits with those of nginx and Varnish.
func (t *table) serving(b *testing.B) {
	dir, flat := largeTempDir(b), b.TempDir()
	defer os.RemoveAll(flat) // first, so that the last links are those in dir
	// All read the very same files, which nginx finds by their plain names.
	hits := writeHitSet(b, dir, func(stored string) error {
		return os.Link(filepath.Join(dir, stored), filepath.Join(flat, filepath.Base(stored)))
	})
	server, drupe := startDrupe(b, dir)
	all := append([]benchServer{drupe}, startPeers(b, flat)...)
	for _, peer := range all {
		expectLikeAnswer(b, server, peer, hits.small)
	}
	awaitQuiet(b, drupe.pid)

	// Varnish takes part only in the load whose target is set by the best of all peers.
	nginxes := all[:3]
	hot := func(name, work string, l load, goal target) {
		b.Run(name, func(b *testing.B) {
			h := runInterleaved(b, nginxes, l, 1)
			t.compare(b, work, h, requestRate, goal)
			t.compare(b, work+": p99", h, tailLatency, atMost(1))
		})
	}
	hot("4KiB", "Hot `GET`, 4 KiB", wrkLoad(b, hits.small), atLeast(1.2))
	hot("epoll-GET", "Hot `GET`, 4 KiB, epoll client", epollLoad("GET", hits.small, 200, smallBlob), atLeast(1.2))
	hot("epoll-HEAD", "`HEAD`, epoll client", epollLoad("HEAD", hits.small, 200, nil), atLeast(1))
	b.Run("epoll-304", func(b *testing.B) {
		revalidate := func(b *testing.B, url string) outcome {
			etag := at(url).Do("HEAD", hits.small, nil).Is(b, 200).Header.Get("ETag")
			return epollLoad("GET", hits.small, 304, nil, "If-None-Match: "+etag)(b, url)
		}
		t.compare(b, "304 to `If-None-Match`, epoll client", runInterleaved(b, nginxes, revalidate, 1), requestRate, atLeast(1))
	})
	b.Run("256KiB", func(b *testing.B) {
		t.compare(b, "`GET`, 256 KiB", runInterleaved(b, all, wrkLoad(b, hits.middling), 1), requestRate, atLeast(0.95))
	})
	// On loopback a segment is paid for by the core that lets it go, and the two nginxes share that out differently.
	bulk := func(name, work string, l load) {
		b.Run(name, func(b *testing.B) {
			h := runInterleaved(b, nginxes, l, 1)
			t.compare(b, work+": CPU", h, cpuPerGiB, atMost(1.15), nginxNopush)
			t.compare(b, work+": CPU", h, cpuPerGiB, atMost(1.15), nginxPlain)
		})
	}
	bulk("4MiB", "`GET`, 4 MiB", wrkLoad(b, hits.large))
	bulk("ranges", "1 MiB ranges of 1 GiB", wrkLoad(b, hits.ranges...))
	b.Run("zipf", func(b *testing.B) {
		t.compare(b, "50,000 blobs of 16 KiB, Zipf 0.9", runInterleaved(b, nginxes, wrkLoad(b, hits.zipf...), warmingRuns), requestRate, atLeast(1))
	})
}

// expectLikeAnswer stops the benchmark unless a peer sends the same bytes as Drupe, and each
// header that Drupe sends.
func expectLikeAnswer(b *testing.B, drupe *launch.Server, peer benchServer, path string) {
	want := drupe.Do("GET", path, nil)
	got := (&launch.Server{URL: peer.url, Client: drupe.Client}).Do("GET", path, nil).Is(b, 200)
	for name := range want.Header {
		if got.Header.Get(name) == "" || !slices.Equal(got.Body, want.Body) {
			b.Fatalf("%s sends other bytes, or no %s", peer.name, name)
		}
	}
}
