// Package throttle slows long background work in the blob store down while clients are reading.
package throttle

import (
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/index"
)

const (
	// While readers are busy, a long eviction works for minSlice and then sleeps for
	// throttlePause. While they are not, the slice doubles up to maxSlice, at which it stops
	// sleeping.
	minSlice, maxSlice = 100 * time.Microsecond, 10 * time.Millisecond
	throttlePause      = 300 * time.Microsecond
	// busyReads is how many reads, in one slice and its pause, count as busy.
	busyReads = 4
	// throttledStepSize replaces index.StepSize while slices are short, since a commit cannot
	// pause halfway.
	throttledStepSize = 16
)

// Throttle slows a mass eviction down, so that it does not hold up readers on the same
// core. Go polls the network only when nothing else can run or every 10 ms, so
// runtime.Gosched is not enough.
type Throttle struct {
	// reads counts the reads since the last slice, but only up to busyReads, so that readers
	// seldom write to it.
	reads atomic.Int32
	// urgent counts the callers that have waited too long. While there is one, nothing is
	// throttled.
	urgent atomic.Int32

	// slice is how long the eviction may work from the time resumed. Only the goroutine that
	// applies changes uses them.
	slice   time.Duration
	resumed time.Time
}

// CountRead records that a client is reading a blob.
func (t *Throttle) CountRead() {
	if t.reads.Load() < busyReads {
		t.reads.Add(1)
	}
}

// TakeReads returns the number of reads since it was last called or a slice ended, up to busyReads.
func (t *Throttle) TakeReads() int { return int(t.reads.Swap(0)) }

// Hurry lifts the throttle for a caller who has waited too long, until done is called.
func (t *Throttle) Hurry() (done func()) {
	t.urgent.Add(1)
	return func() { t.urgent.Add(-1) }
}

// State reports whether the throttle has ever ended a slice, and whether anyone is hurrying it.
func (t *Throttle) State() (yielded, hurried bool) { return !t.resumed.IsZero(), t.urgent.Load() != 0 }

// StepSize returns how many blobs the next step of a long eviction may remove.
func (t *Throttle) StepSize() int {
	if t.slice < maxSlice && t.urgent.Load() == 0 {
		return throttledStepSize
	}
	return index.StepSize
}

// Yield is called after each eviction. Once the slice is used up, it chooses the next one
// by how busy readers were, and sleeps briefly unless they have long been idle.
func (t *Throttle) Yield() {
	if time.Since(t.resumed) < t.slice || t.urgent.Load() > 0 {
		return
	}
	if t.slice = min(max(2*t.slice, minSlice), maxSlice); t.TakeReads() >= busyReads {
		t.slice = minSlice
	}
	if t.slice < maxSlice {
		time.Sleep(throttlePause)
	}
	t.resumed = time.Now()
}
