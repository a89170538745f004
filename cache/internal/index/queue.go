package index

import (
	"fmt"

	bolt "go.etcd.io/bbolt"
)

// QueueIterator walks one or more eviction queues, merged, from older blobs to newer. It is
// valid within one transaction.
type QueueIterator []struct {
	queue  string
	cursor *bolt.Cursor
	key    []byte
}

// NewQueueIterator starts at a position in the given ordered tables.
func NewQueueIterator(t Tables, from Position, queues []string) QueueIterator {
	it := make(QueueIterator, len(queues))
	for i, queue := range queues {
		it[i].queue, it[i].cursor = queue, t.Table(queue).Cursor()
		it[i].key, _ = it[i].cursor.Seek(from.Key(nil))
	}
	return it
}

// Next returns the next blob's position and the queue that it is in. The queue is "" at the
// end.
func (it QueueIterator) Next() (queue string, at Position) {
	oldest := -1
	for i := range it {
		if it[i].key != nil && (oldest < 0 || string(it[i].key) < string(it[oldest].key)) {
			oldest = i
		}
	}
	if oldest < 0 {
		return "", Position{}
	}
	at = PositionOfKey(it[oldest].key)
	it[oldest].key, _ = it[oldest].cursor.Next()
	return it[oldest].queue, at
}

// Any reports whether wanted is true of any position that is left. It advances the iterator
// to the first such one.
func (it QueueIterator) Any(wanted func(Position) bool) bool {
	for queue, at := it.Next(); queue != ""; queue, at = it.Next() {
		if wanted(at) {
			return true
		}
	}
	return false
}

// Take returns the next positions, up to limit of them.
func (it QueueIterator) Take(limit int) (taken []Position) {
	it.Any(func(p Position) bool {
		taken = append(taken, p)
		return len(taken) == limit
	})
	return taken
}

// ErrEmptyQueues is the damage that an eviction finds if the totals count blobs that are in no queue.
var ErrEmptyQueues = fmt.Errorf("%w: it counts blobs that are in no queue", ErrDamaged)
