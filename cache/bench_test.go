package cache

import (
	"fmt"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/testkit"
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
		testkit.Eventually(b, "the folder is indexed", store.index.Load().settled.Load)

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
