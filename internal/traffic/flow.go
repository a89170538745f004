package traffic

import (
	"sync"
	"time"
)

// windowSeconds is the period over which a rate is averaged, the present second included.
const windowSeconds = 60

// Flow counts bytes, and keeps their rate over the last minute. The zero value is not usable;
// NewMeter sets up a Meter's flows.
type Flow struct {
	// elapsed returns the time since the meter started.
	elapsed func() time.Duration

	mu    sync.Mutex // guards the rest
	total int64
	slots [windowSeconds]struct{ second, bytes int64 }
}

// Add counts bytes as having moved now.
func (f *Flow) Add(bytes int64) {
	second := int64(f.elapsed() / time.Second)
	f.mu.Lock()
	defer f.mu.Unlock()
	slot := &f.slots[second%windowSeconds]
	if slot.second != second {
		slot.second, slot.bytes = second, 0
	}
	slot.bytes += bytes
	f.total += bytes
}

// Read returns the total bytes, and the bytes per second over the last minute, or since the start
// if that is shorter.
func (f *Flow) Read() (total int64, rate float64) {
	elapsed := f.elapsed()
	first := max(int64(elapsed/time.Second)-windowSeconds+1, 0)
	f.mu.Lock()
	defer f.mu.Unlock()
	var recent int64
	for _, slot := range f.slots {
		if slot.second >= first {
			recent += slot.bytes
		}
	}
	return f.total, float64(recent) / max(elapsed.Seconds()-float64(first), 1)
}
