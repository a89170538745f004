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

// tuneCollector fits GOGC to the live heap after each collection, until ctx ends.
func tuneCollector(ctx context.Context) {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/gogc:percent"}}
	metrics.Read(samples)
	live, current := samples[0].Value.Uint64(), int(samples[1].Value.Uint64())
	// Setting GOGC stops the world, and a large heap always wants the same value.
	if wanted := gcPercentFor(live); wanted != current {
		debug.SetGCPercent(wanted)
	}
	// The next collection frees this object, and so calls the function.
	runtime.AddCleanup(new(*int), func(ctx context.Context) {
		if ctx.Err() == nil {
			tuneCollector(ctx)
		}
	}, ctx)
}
