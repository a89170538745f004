package cache

import "sync"

// Evictions counts the blobs that have left by themselves since the store was opened.
type Evictions struct {
	// Full left to make room, Expired with their last claim, and Aged at the age limit.
	Full, Expired, Aged Usage
}

// Total is all three together.
func (e Evictions) Total() Usage { return e.Full.plus(e.Expired).plus(e.Aged) }

// Stats is what a store knows beside its Usage.
type Stats struct {
	Evictions Evictions
	// Unfinished is the uploads that wait for more chunks.
	Unfinished Usage
	// Rooms is what is taken by other things than blobs.
	Rooms Usage
	// HotBytes is what the blobs in memory take, and OpenFiles how many blobs are kept open.
	HotBytes, OpenFiles int64
	// DiskFree is in bytes, or -1 where that cannot be measured.
	DiskFree int64
}

// Stats does not touch the index.
func (s *Store) Stats() Stats {
	free, err := freeBytes(s.root.Name())
	if err != nil {
		free = -1
	}
	_, rooms := s.rooms.totals()
	return Stats{
		Evictions: s.evictions.add(Evictions{}), Unfinished: s.chunks.usage(), Rooms: rooms, DiskFree: free,
		HotBytes: int64(s.tiers.hot.WeightedSize()), OpenFiles: int64(s.tiers.open.EstimatedSize()),
	}
}

type evictionCounter struct {
	mu    sync.Mutex // guards total
	total Evictions
}

// add returns the new total.
func (c *evictionCounter) add(more Evictions) Evictions {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.total = Evictions{c.total.Full.plus(more.Full), c.total.Expired.plus(more.Expired), c.total.Aged.plus(more.Aged)}
	return c.total
}
