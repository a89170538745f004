//go:build linux

package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
)

// BenchmarkTargets measures all that docs/performance.md promises, prints the table, and fails on a missed target.
func BenchmarkTargets(b *testing.B) {
	var t table
	defer func() { fmt.Printf("\n%s\n", &t) }()
	b.Run("small-uploads", t.smallUploads) // first, as ext4 can be slow to make files after many were removed
	b.Run("cold", t.cold)
	b.Run("serving", t.serving)
	b.Run("large-writes", t.largeWrites)
	b.Run("first-byte", t.firstByte)
	b.Run("million", t.million)
	b.Run("idle", func(b *testing.B) {
		resident := interleavedMedians(*runCount, func() float64 {
			server := launch.Start(b, b.TempDir())
			defer server.Kill()
			server.Do("GET", "/healthz", nil).Is(b, 200)
			time.Sleep(time.Second)
			return residentMB(b, server, "VmRSS:")
		})
		t.add(b, "Resident memory, idle and empty", "", "", resident[0], atMost(30).in(" MB"))
	})
}
