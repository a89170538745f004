//go:build linux

package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// largeStore is a storage folder with many blobs. The newest 10,000 have 16 KiB, to fill the hot
// tier, and the rest 100 bytes.
type largeStore struct {
	count int
	dir   string
	bytes int
}

func (c *largeStore) blob(i int) []byte {
	if i >= c.count-10_000 {
		return fmt.Appendf(nil, "%16384d", i)
	}
	return fmt.Appendf(nil, "%100d", i)
}

// largeTempDir returns a folder for a server that will hold many blobs. Their shards are removed
// side by side, since a file system that discards freed blocks waits for the disk at each file.
func largeTempDir(b *testing.B) string {
	dir := b.TempDir()
	b.Cleanup(func() {
		shards, _ := filepath.Glob(filepath.Join(dir, "files", "?")) // the pattern is valid
		var removers errgroup.Group
		for _, shard := range shards {
			removers.Go(func() error { return os.RemoveAll(shard) })
		}
		testkit.Must(b, removers.Wait())
	})
	return dir
}

// newLargeStore writes the files, and has a server adopt them.
func newLargeStore(b *testing.B, count int) *largeStore {
	c := &largeStore{count: count, dir: largeTempDir(b)}
	for i := range count {
		data := c.blob(i)
		path := filepath.Join(c.dir, "files", testkit.ShardPath(data, ".txt"))
		if c.bytes += len(data); os.WriteFile(path, data, 0o644) != nil {
			testkit.WriteFile(b, "/", path, data, time.Now())
		}
	}
	server := launch.Start(b, c.dir)
	defer server.Kill()
	if awaitQuiet(b, server.Process.Pid); server.Metrics(b)["drupe_stored_files"] != float64(count) {
		b.Fatal("not every file was adopted")
	}
	return c
}

func milliseconds(work func()) float64 {
	start := time.Now()
	work()
	return time.Since(start).Seconds() * 1000
}

// million measures restarts, lists, uploads and mass evictions with 1,000,000 blobs.
func (t *table) million(b *testing.B) {
	few, many := newLargeStore(b, 10_000), newLargeStore(b, 1_000_000)
	restart := interleavedMedians(*runCount, func() float64 {
		var server *launch.Server
		defer func() { server.Kill() }()
		return milliseconds(func() {
			server, _ = startDrupe(b, many.dir)
			server.Get(many.blob(many.count/2)).Is(b, 200)
		})
	})
	t.add(b, "A million blobs: restart to first answer", "", "", restart[0]/1000, atMost(1).in(" s"))

	const headroom = 1 << 20 // for the uploads that are timed
	small, _ := startDrupe(b, few.dir)
	large, drupe := startDrupe(b, many.dir, fmt.Sprint("MAX_TOTAL_SIZE=", many.bytes+headroom, "B"))
	awaitQuiet(b, small.Process.Pid)
	awaitQuiet(b, large.Process.Pid)
	t.costsAtScale(b, [2]*largeStore{few, many}, [2]*launch.Server{small, large})
	small.Kill()

	reads := many.readsOfNewerHalf(b)
	tail := func() float64 { return reads.on(b, drupe).P99 }
	interleavedMedians(2*warmingRuns, tail)
	quiet := interleavedMedians(*runCount, tail)[0]
	t.evictionByUpload(b, large, tail, quiet)
	heap, hot := large.Metrics(b)["go_memstats_heap_sys_bytes"], large.Metrics(b)["drupe_hot_bytes"]
	large.Kill()

	large, drupe = startDrupe(b, many.dir, fmt.Sprint("MAX_TOTAL_FILES=", many.count/2))
	t.evictionByLimit(b, large, tail, quiet)
	heap = max(heap, large.Metrics(b)["go_memstats_heap_sys_bytes"])
	t.add(b, "A million blobs: the most heap", "Hot tier "+quantity(hot/(1<<20), " MB"), "", heap/(1<<20), atMost(150).in(" MB"))
}

// costsAtScale compares the time of a list page and of an upload in the large store with that in
// the small one.
func (t *table) costsAtScale(b *testing.B, sizes [2]*largeStore, servers [2]*launch.Server) {
	const samples = 201
	var lists, uploads []func() float64
	for i, server := range servers {
		c, unsent, page := sizes[i], signedUploads("at scale", samples, 1<<10), 0
		lists = append(lists, func() float64 {
			page++
			cursor := testkit.Hex(c.blob(c.count - page*(c.count*9/10/samples)))
			return milliseconds(func() {
				if got := server.Do("GET", "/list?limit=100&cursor="+cursor, nil).Is(b, 200); strings.Count(string(got.Body), `"sha256"`) != 100 {
					b.Fatalf("the page is %v", got)
				}
			})
		})
		uploads = append(uploads, func() float64 {
			defer func() { unsent = unsent[1:] }()
			return milliseconds(func() { unsent[0].sendTo(b, server) })
		})
	}
	compare := func(what string, costs []float64) {
		t.addRatio(b, "A million blobs: "+what, costs[1], "At 10,000 blobs", costs[0], " ms", atMost(2))
	}
	compare("a list page", interleavedMedians(samples, lists...))
	compare("an upload", interleavedMedians(samples, uploads...))
}

// readsOfNewerHalf returns a Zipf load over the newer half of the blobs, which the evictions
// spare.
func (c *largeStore) readsOfNewerHalf(b *testing.B) load {
	var requests []string
	paths := map[int]string{}
	for _, rank := range testkit.Zipf(24242, c.count/2, 0.9, 1_000_000) {
		if paths[rank] == "" {
			paths[rank] = "/" + testkit.Hex(c.blob(c.count-1-rank))
		}
		requests = append(requests, paths[rank])
	}
	return wrkLoad(b, requests...)
}

func evictions(b *testing.B, server *launch.Server) float64 {
	return server.Metrics(b)[`drupe_evictions_total{reason="full"}`]
}

// evictionByUpload measures read latency while one upload evicts about 200,000 blobs. Only the
// runs that end before the upload's answer count.
func (t *table) evictionByUpload(b *testing.B, server *launch.Server, tail func() float64, quiet float64) {
	pushing, took := signedUploads("pushing", 1, 20<<20)[0], make(chan float64, 1)
	server.Client.Timeout = 0
	go func() { took <- milliseconds(func() { pushing.sendTo(b, server) }) }()
	testkit.Eventually(b, "eviction begins", func() bool { return evictions(b, server) > 0 })
	var tails []float64
	for p99 := tail(); len(took) == 0; p99 = tail() {
		tails = append(tails, p99)
	}
	if len(tails) == 0 {
		b.Fatal("the eviction was over before one run")
	}
	work := fmt.Sprintf("A million blobs: `GET` p99 while one upload evicts %s in %.0f s", quantity(evictions(b, server), ""), <-took/1000)
	t.addRatio(b, work, median(tails), "When quiet", quiet, " µs", atMost(2))
}

// evictionByLimit measures read latency during an eviction that no write waits for. The server
// must have just started with a limit below what it holds.
func (t *table) evictionByLimit(b *testing.B, server *launch.Server, tail func() float64, quiet float64) {
	deadline := time.Now().Add(30 * time.Minute)
	for runs := 0; runs < 2*warmingRuns || evictions(b, server) == 0; runs++ {
		if tail(); time.Now().After(deadline) {
			b.Fatal("the eviction never began")
		}
	}
	var busy float64
	before := evictions(b, server)
	took := milliseconds(func() { busy = interleavedMedians(*runCount, tail)[0] })
	if metrics := server.Metrics(b); metrics["drupe_stored_files"] <= metrics["drupe_max_stored_files"] {
		b.Fatal("the eviction was over before the load")
	}
	work := "A million blobs: `GET` p99 while a lowered limit evicts " + quantity((evictions(b, server)-before)/took*1000, "/s")
	t.addRatio(b, work, busy, "When quiet", quiet, " µs", atMost(2))
}
