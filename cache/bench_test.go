package cache

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// BenchmarkCleanup shows that cleaning up costs what it removes, whatever the store holds.
func BenchmarkCleanup(b *testing.B) {
	for _, count := range []int{1000, 100_000} {
		dir := b.TempDir()
		for _, data := range numbered(count, 16) {
			testkit.WriteFile(b, dir, testkit.ShardPath(data, ""), data, time.Now().Add(-time.Minute))
		}
		store, err := Open(Options{Path: dir, MaxFiles: int64(count), MaxAge: time.Hour})
		must(b, err)
		r := &rig{Store: store, t: b}
		testkit.Eventually(b, "the folder is indexed", store.index.Load().Verified.Load)

		b.Run(fmt.Sprintf("idle/%d", count), func(b *testing.B) {
			for b.Loop() {
				store.cleanUp()
			}
		})
		b.Run(fmt.Sprintf("put-and-evict/%d", count), func(b *testing.B) {
			for b.Loop() {
				r.put(fmt.Append(nil, time.Now()), by(alice))
			}
		})
		must(b, store.Close())
	}
}

// BenchmarkMissRatio replays a Zipf trace over 10,000 blobs of one size. With scans, each 5,000
// requests are followed by 1,000 for blobs that are asked for only once. The first fifth is not counted.
func BenchmarkMissRatio(b *testing.B) {
	const blobs, requests, scanEvery, scanLength = 10_000, 100_000, 5000, 1000
	plain := testkit.Zipf(24242, blobs, 0.9, requests)
	var scanned []int
	for part := range slices.Chunk(plain, scanEvery) {
		scanned = append(scanned, part...)
		for range scanLength {
			scanned = append(scanned, blobs+len(scanned))
		}
	}
	for _, trace := range [][]int{plain, scanned} {
		for _, percent := range []int64{1, 10} {
			for _, policy := range []string{"fifo", "sieve"} {
				b.Run(fmt.Sprintf("scans=%t/cache=%d%%/%s", len(trace) > requests, percent, policy), func(b *testing.B) {
					r := newRig(b, Options{MaxFiles: blobs * percent / 100, Sieve: policy == "sieve"})
					misses, uncounted := 0, len(trace)/5
					for i, key := range trace {
						if !r.request(fmt.Appendf(nil, "%16d", key)) && i >= uncounted {
							misses++
						}
					}
					b.ReportMetric(0, "ns/op")
					b.ReportMetric(100*float64(misses)/float64(len(trace)-uncounted), "%missed")
				})
			}
		}
	}
}
