//go:build linux

package bench

import (
	"fmt"
	"testing"
)

// BenchmarkTargets measures all that docs/performance.md promises, prints the table, and fails on a missed target.
func BenchmarkTargets(b *testing.B) {
	var t table
	defer func() { fmt.Printf("\n%s\n", &t) }()
	b.Run("small-uploads", t.smallUploads) // first, as ext4 can be slow to make files after many were removed
	b.Run("cold", t.cold)
	b.Run("serving", t.serving)
	b.Run("http2", t.http2)
	b.Run("browser", t.browser)
	b.Run("large-writes", t.largeWrites)
	b.Run("first-byte", t.firstByte)
	b.Run("million", t.million)
	b.Run("idle", t.idle)
}
