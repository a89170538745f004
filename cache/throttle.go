package cache

import (
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/index"
)

const (
	// While readers are many, a long eviction works for minSlice at a time and then rests.
	minSlice, maxSlice = 100 * time.Microsecond, 10 * time.Millisecond
	throttlePause      = 300 * time.Microsecond
	// busyReads is how many, in one slice and its rest, keep the next slice short.
	busyReads = 4
	// throttledStepSize takes the place of index.StepSize then, since a commit cannot stop to rest.
	throttledStepSize = 16
	// maxThrottledWait is how long a write that waits for room lets readers go first. Clients give up after 15 s.
	maxThrottledWait = 5 * time.Second
)

// throttle keeps a mass eviction from holding up readers where they share a core. Go looks at
// the network only when nothing else can run or every 10 ms, so yielding is not enough.
type throttle struct {
	// reads is counted only up to manyReads, so that readers seldom write to it.
	reads atomic.Int32
	// urgent counts the writes that have waited long enough.
	urgent atomic.Int32

	// These belong to the goroutine that applies changes.
	slice   time.Duration
	resumed time.Time
}

func (p *throttle) countRead() {
	if p.reads.Load() < busyReads {
		p.reads.Add(1)
	}
}

func (p *throttle) stepSize() int {
	if p.slice < maxSlice && p.urgent.Load() == 0 {
		return throttledStepSize
	}
	return index.StepSize
}

// yield rests if a slice is used up. Slices grow while few come to read, until there is no rest at all.
func (p *throttle) yield() {
	if time.Since(p.resumed) < p.slice || p.urgent.Load() > 0 {
		return
	}
	if p.slice = min(max(2*p.slice, minSlice), maxSlice); p.reads.Swap(0) >= busyReads {
		p.slice = minSlice
	}
	if p.slice < maxSlice {
		time.Sleep(throttlePause)
	}
	p.resumed = time.Now()
}
