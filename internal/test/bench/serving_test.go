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

// heat is the runs of one load, by contender. Drupe is the first.
type heat struct {
	contenders []contender
	runs       [][]outcome
}

// warmingRuns is what every server needs to fill its caches under a Zipf load.
const warmingRuns = 5

// race warms each server with runs that do not count.
func race(b *testing.B, contenders []contender, l load, warming int) heat {
	h := heat{contenders, make([][]outcome, len(contenders))}
	for round := range warming + *rounds {
		for i, server := range contenders {
			if o := l.on(b, server); round >= warming {
				h.runs[i] = append(h.runs[i], o)
			}
		}
	}
	return h
}

// compare divides Drupe's median by the best among the named peers, or among all.
func (t *table) compare(b *testing.B, what string, h heat, figure func(outcome) float64, goal target, rivals ...string) {
	var medians, theirs []float64
	var basis []string
	for i, server := range h.contenders {
		var values []float64
		for _, o := range h.runs[i] {
			values = append(values, figure(o))
		}
		medians, basis = append(medians, median(values)), append(basis, fmt.Sprintf("%s %.0f", server.name, median(values)))
		if i > 0 && (rivals == nil || slices.Contains(rivals, server.name)) {
			theirs = append(theirs, medians[i])
		}
	}
	best := slices.Max(theirs)
	if goal.isMost {
		best = slices.Min(theirs)
	}
	t.add(b, what, medians[0]/best, goal, "%s", strings.Join(basis, ", "))
}

// awaitQuiet waits until a server has done its background work, and the disk has too.
func awaitQuiet(b *testing.B, pid int) {
	for before := time.Duration(-1); ; time.Sleep(time.Second) {
		used := cpuTime(b, pid)
		if used == before {
			syscall.Sync()
			return
		}
		before = used
	}
}

func (t *table) serving(b *testing.B) {
	dir, flat := b.TempDir(), b.TempDir()
	// All read the very same files, which nginx finds by their plain names.
	hold := func(name string, size int) (path string) {
		data := testkit.Bytes(name, size)
		stored := filepath.Join("files", testkit.ShardPath(data, ".bin"))
		testkit.WriteFile(b, dir, stored, data, time.Now())
		testkit.Must(b, os.Link(filepath.Join(dir, stored), filepath.Join(flat, filepath.Base(stored))))
		return "/" + filepath.Base(stored)
	}
	small, middling, large, huge := hold("small", 4<<10), hold("middling", 256<<10), hold("large", 4<<20), hold("huge", 1<<30)
	var many, zipf, ranges []string
	for i := range 50_000 {
		many = append(many, hold(fmt.Sprint(i), 16<<10))
	}
	for _, i := range testkit.Zipf(24242, len(many), 0.9, 1_000_000) {
		zipf = append(zipf, many[i])
	}
	for _, i := range rand.New(rand.NewPCG(24242, 0)).Perm(1024) {
		ranges = append(ranges, fmt.Sprintf("%s bytes=%d-%d", huge, i<<20, (i+1)<<20-1))
	}

	server, drupe := startDrupe(b, dir)
	exposed := server.Do("GET", small, nil).Is(b, 200).Header.Get("Access-Control-Expose-Headers")
	all := append([]contender{drupe}, startPeers(b, flat, exposed)...)
	for _, peer := range all {
		expectLikeAnswer(b, server, peer, small)
	}
	awaitQuiet(b, drupe.pid)

	hot := func(name, what string, l load) {
		b.Run(name, func(b *testing.B) {
			h := race(b, all, l, 1)
			t.compare(b, what+": requests/s to nginx's", h, outcome.rate, atLeast(1.2), nginxPlain, nginxNopush)
			t.compare(b, what+": p99 (µs) to nginx's", h, outcome.tail, atMost(1), nginxPlain, nginxNopush)
		})
	}
	hot("4KiB", "GET 4 KiB", gets(b, small))
	hot("lean-GET", "GET 4 KiB, lean client", lean("GET", small, 4<<10))
	hot("lean-HEAD", "HEAD, lean client", lean("HEAD", small, 0))
	b.Run("256KiB", func(b *testing.B) {
		t.compare(b, "GET 256 KiB: requests/s to the better peer's", race(b, all, gets(b, middling), 1), outcome.rate, atLeast(0.95))
	})
	// On loopback a segment is paid for by the core that lets it go, and the two nginxes share that out differently.
	bulk := func(name, what string, l load) {
		b.Run(name, func(b *testing.B) {
			h := race(b, all, l, 1)
			t.compare(b, what+": CPU (ms/GiB) to nginx's with tcp_nopush", h, outcome.cpuPerGiB, atMost(1.15), nginxNopush)
			t.compare(b, what+": CPU (ms/GiB) to nginx's without", h, outcome.cpuPerGiB, atMost(1.15), nginxPlain)
		})
	}
	bulk("4MiB", "GET 4 MiB", gets(b, large))
	bulk("ranges", "1 MiB ranges of 1 GiB", gets(b, ranges...))
	b.Run("zipf", func(b *testing.B) {
		t.compare(b, "50,000 of 16 KiB, Zipf 0.9: requests/s to nginx's", race(b, all, gets(b, zipf...), warmingRuns), outcome.rate, atLeast(1), nginxPlain, nginxNopush)
	})
}

// expectLikeAnswer holds a peer to Drupe's bytes, and to sending each header that Drupe does.
func expectLikeAnswer(b *testing.B, drupe *launch.Server, peer contender, path string) {
	want := drupe.Do("GET", path, nil)
	got := (&launch.Server{URL: peer.url, Client: drupe.Client}).Do("GET", path, nil).Is(b, 200)
	for name := range want.Header {
		if got.Header.Get(name) == "" || !slices.Equal(got.Body, want.Body) {
			b.Fatalf("%s sends other bytes, or no %s", peer.name, name)
		}
	}
}
