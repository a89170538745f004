package blob

import "sync"

// Usage is an amount of storage.
type Usage struct {
	Bytes int64
	Files int64
}

func AddUsage(u, other Usage) Usage {
	return Usage{Bytes: u.Bytes + other.Bytes, Files: u.Files + other.Files}
}

func NegateUsage(u Usage) Usage { return Usage{Bytes: -u.Bytes, Files: -u.Files} }

// Evictions counts the blobs that have left by themselves since the store was opened.
type Evictions struct {
	// Full left to make room, Expired with their last claim, and Aged at the age limit.
	Full, Expired, Aged Usage
}

// Total is all three together.
func (e Evictions) Total() Usage { return AddUsage(AddUsage(e.Full, e.Expired), e.Aged) }

type EvictionCounter struct {
	mu    sync.Mutex // guards total
	total Evictions
}

// Add returns the new total.
func (c *EvictionCounter) Add(more Evictions) Evictions {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.total = Evictions{Full: AddUsage(c.total.Full, more.Full), Expired: AddUsage(c.total.Expired, more.Expired), Aged: AddUsage(c.total.Aged, more.Aged)}
	return c.total
}
