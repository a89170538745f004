package traffic

import (
	"sync"
	"time"
)

// windowSeconds is how far back a rate looks, the present second included.
const windowSeconds = 60

// Flow is a total of bytes, and the rate at which they have lately come.
type Flow struct {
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

// Read returns the total, and the bytes a second over the last minute or since the start.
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
