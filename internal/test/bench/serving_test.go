//go:build linux

package bench

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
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
func (t *table) compare(b *testing.B, what string, h comparison, figure func(outcome) float64, goal target, peers ...string) {
	var medians, theirs []float64
	var basis []string
	for i, server := range h.servers {
		var values []float64
		for _, o := range h.runs[i] {
			values = append(values, figure(o))
		}
		medians, basis = append(medians, median(values)), append(basis, fmt.Sprintf("%s %.0f", server.name, median(values)))
		if i > 0 && (peers == nil || slices.Contains(peers, server.name)) {
			theirs = append(theirs, medians[i])
		}
	}
	best := slices.Max(theirs)
	if goal.isMost {
		best = slices.Min(theirs)
	}
	t.add(b, what, medians[0]/best, goal, "%s", strings.Join(basis, ", "))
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
	hits := hitSet{small: hold("small", 4<<10), middling: hold("middling", 256<<10), large: hold("large", 4<<20)}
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
	dir, flat := b.TempDir(), b.TempDir()
	// All read the very same files, which nginx finds by their plain names.
	hits := writeHitSet(b, dir, func(stored string) error {
		return os.Link(filepath.Join(dir, stored), filepath.Join(flat, filepath.Base(stored)))
	})
	server, drupe := startDrupe(b, dir)
	exposed := server.Do("GET", hits.small, nil).Is(b, 200).Header.Get("Access-Control-Expose-Headers")
	all := append([]benchServer{drupe}, startPeers(b, flat, exposed)...)
	for _, peer := range all {
		expectLikeAnswer(b, server, peer, hits.small)
	}
	awaitQuiet(b, drupe.pid)

	hot := func(name, what string, l load) {
		b.Run(name, func(b *testing.B) {
			h := runInterleaved(b, all, l, 1)
			t.compare(b, what+": requests/s to nginx's", h, outcome.rate, atLeast(1.2), nginxPlain, nginxNopush)
			t.compare(b, what+": p99 (µs) to nginx's", h, outcome.tail, atMost(1), nginxPlain, nginxNopush)
		})
	}
	hot("4KiB", "GET 4 KiB", wrkLoad(b, hits.small))
	hot("epoll-GET", "GET 4 KiB, epoll client", epollLoad("GET", hits.small, 4<<10))
	hot("epoll-HEAD", "HEAD, epoll client", epollLoad("HEAD", hits.small, 0))
	b.Run("256KiB", func(b *testing.B) {
		t.compare(b, "GET 256 KiB: requests/s to the better peer's", runInterleaved(b, all, wrkLoad(b, hits.middling), 1), outcome.rate, atLeast(0.95))
	})
	// On loopback a segment is paid for by the core that lets it go, and the two nginxes share that out differently.
	bulk := func(name, what string, l load) {
		b.Run(name, func(b *testing.B) {
			h := runInterleaved(b, all, l, 1)
			t.compare(b, what+": CPU (ms/GiB) to nginx's with tcp_nopush", h, outcome.cpuPerGiB, atMost(1.15), nginxNopush)
			t.compare(b, what+": CPU (ms/GiB) to nginx's without", h, outcome.cpuPerGiB, atMost(1.15), nginxPlain)
		})
	}
	bulk("4MiB", "GET 4 MiB", wrkLoad(b, hits.large))
	bulk("ranges", "1 MiB ranges of 1 GiB", wrkLoad(b, hits.ranges...))
	b.Run("zipf", func(b *testing.B) {
		t.compare(b, "50,000 of 16 KiB, Zipf 0.9: requests/s to nginx's", runInterleaved(b, all, wrkLoad(b, hits.zipf...), warmingRuns), outcome.rate, atLeast(1), nginxPlain, nginxNopush)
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
