// Package pending holds the cached copies that clients have been given and the store has not indexed
// yet. It hands them to the store in groups, since one commit costs about as much as a hundred copies.
package pending

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

const (
	// maxBytes bounds the copies in a Queue. Each counts as at least leastWeight, which bounds their
	// number too.
	maxBytes    = 64 << 20
	leastWeight = 32 << 10
	// groupBytes is the size of a full group, which has at most 512 copies.
	groupBytes = 16 << 20
	// groupInterval is the time between two groups, unless one is full or someone waits for it.
	groupInterval = 100 * time.Millisecond
)

// Copy is a blob in a Queue, from before its temp file is written until it is stored or dropped.
type Copy struct {
	*blob.Incoming
	// done is closed once the copy has left the queue, stored or not.
	done chan struct{}
}

func (c *Copy) weight() int64 { return min(max(c.Size, leastWeight), groupBytes) }

// Queue is the pending copies of one store. Its methods may be called concurrently.
type Queue struct {
	room *semaphore.Weighted
	// wake tells Run that the fields below have changed.
	wake chan struct{}

	mu     sync.Mutex // guards the rest
	copies map[blob.Hash]*Copy
	// written are the copies whose temp files are ready, and writtenBytes their weight.
	written      []*Copy
	writtenBytes int64
	// waiters counts the callers that wait for a copy.
	waiters int
	closed  bool
}

// NewQueue returns an empty Queue.
func NewQueue() *Queue {
	return &Queue{room: semaphore.NewWeighted(maxBytes), wake: make(chan struct{}, 1), copies: map[blob.Hash]*Copy{}}
}

// Reserve waits for room, and enters a blob in the queue. The caller must then call Add or Drop. It
// returns nil if the blob is in the queue already, and ErrClosed after Close.
func (q *Queue) Reserve(in *blob.Incoming) (*Copy, error) {
	c := &Copy{Incoming: in, done: make(chan struct{})}
	_ = q.room.Acquire(context.Background(), c.weight()) // every copy leaves, also during a Close
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case q.closed:
		q.room.Release(c.weight())
		return nil, blob.ErrClosed
	case q.copies[in.Hash] != nil:
		q.room.Release(c.weight())
		return nil, nil
	}
	q.copies[in.Hash] = c
	return c, nil
}

// Add puts a copy whose temp file is written into the next group.
func (q *Queue) Add(c *Copy) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.written, q.writtenBytes = append(q.written, c), q.writtenBytes+c.weight()
	if len(q.written) == 1 || q.isUrgent() {
		q.signal()
	}
}

// Drop takes a copy out of the queue, and wakes those who wait for it.
func (q *Queue) Drop(c *Copy) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.copies, c.Hash)
	q.room.Release(c.weight())
	close(c.done)
}

// Await returns once a blob's copy, if there is one, has left the queue.
func (q *Queue) Await(h blob.Hash) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if c := q.copies[h]; c != nil {
		q.await(c)
	}
}

// Flush returns once the copies that are in the queue now have left it.
func (q *Queue) Flush() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.copies) > 0 {
		q.await(slices.Collect(maps.Values(q.copies))...)
	}
}

// Close refuses further copies, and flushes the queue. Run must still be running.
func (q *Queue) Close() {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	q.Flush()
}

// await has the next groups stored at once, until these copies are done. The caller holds q.mu, which
// is released meanwhile.
func (q *Queue) await(copies ...*Copy) {
	q.waiters++
	q.signal()
	q.mu.Unlock()
	for _, c := range copies {
		<-c.done
	}
	q.mu.Lock()
	q.waiters--
}

// isUrgent reports whether the next group should not wait for its time. The caller holds q.mu.
func (q *Queue) isUrgent() bool { return q.waiters > 0 || q.writtenBytes >= groupBytes }

func (q *Queue) signal() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

// Run calls store with each group, until ctx ends. The first copy after a quiet time is stored at once.
func (q *Queue) Run(ctx context.Context, store func([]*Copy)) {
	var interval <-chan time.Time // nil once it has passed
	for {
		if group := q.take(interval == nil); len(group) > 0 {
			store(group)
			for _, c := range group {
				q.Drop(c)
			}
			interval = time.After(groupInterval)
			continue
		}
		select {
		case <-q.wake:
		case <-interval:
			interval = nil
		case <-ctx.Done():
			return
		}
	}
}

// take removes and returns the next group, if it is due or urgent.
func (q *Queue) take(due bool) (group []*Copy) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !due && !q.isUrgent() {
		return nil
	}
	for taken := int64(0); taken < groupBytes && len(group) < len(q.written); {
		c := q.written[len(group)]
		group, taken, q.writtenBytes = append(group, c), taken+c.weight(), q.writtenBytes-c.weight()
	}
	q.written = slices.Delete(q.written, 0, len(group))
	return group
}
