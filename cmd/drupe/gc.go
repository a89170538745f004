package main

import (
	"context"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// gcPercent replaces Go's default GOGC of 100, with which the hot tier would use twice the
	// memory of its setting.
	gcPercent = 30
	// leastGarbage is how much garbage may gather however small the heap is. At gcPercent alone, a small
	// heap is collected after every few dozen misses, which takes a quarter of the CPU.
	leastGarbage = 12 << 20
	// leastHeap is the heap that Go's collector assumes at the least.
	leastHeap = 4 << 20
)

// gcPercentFor returns the GOGC for a heap with this many live bytes.
func gcPercentFor(live uint64) int { return max(gcPercent, int(100*leastGarbage/max(live, leastHeap))) }

// tuneCollector sets GOGC after each collection, until ctx ends.
func tuneCollector(ctx context.Context) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(gcPercentFor(live[0].Value.Uint64()))
	// The next collection frees this object, and so calls the function.
	runtime.AddCleanup(new(*int), func(ctx context.Context) {
		if ctx.Err() == nil {
			tuneCollector(ctx)
		}
	}, ctx)
}
