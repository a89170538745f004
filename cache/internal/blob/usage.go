package blob

import "sync"

// Usage is an amount of storage.
type Usage struct {
	Bytes int64
	Files int64
}

// AddUsage returns the sum of two amounts.
func AddUsage(a, b Usage) Usage {
	return Usage{Bytes: a.Bytes + b.Bytes, Files: a.Files + b.Files}
}

// NegateUsage returns the amount that, when added, subtracts u.
func NegateUsage(u Usage) Usage { return Usage{Bytes: -u.Bytes, Files: -u.Files} }

// Evictions counts the blobs that the store has removed by itself since it was opened.
type Evictions struct {
	// Full were removed to make room, Expired when their last claim expired, and Aged at the
	// age limit.
	Full, Expired, Aged Usage
}

// Total returns the sum of the three counts.
func (e Evictions) Total() Usage { return AddUsage(AddUsage(e.Full, e.Expired), e.Aged) }

// EvictionCounter is a running total of Evictions that is safe for concurrent use.
type EvictionCounter struct {
	mu    sync.Mutex // guards total
	total Evictions
}

// Add adds to the total, and returns the new total.
func (c *EvictionCounter) Add(more Evictions) Evictions {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.total = Evictions{Full: AddUsage(c.total.Full, more.Full), Expired: AddUsage(c.total.Expired, more.Expired), Aged: AddUsage(c.total.Aged, more.Aged)}
	return c.total
}
