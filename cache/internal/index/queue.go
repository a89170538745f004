package index

import (
	"fmt"

	bolt "go.etcd.io/bbolt"
)

// QueueIterator goes through some queues, taken as one, from a place to the newest blob.
type QueueIterator []struct {
	queue  string
	cursor *bolt.Cursor
	key    []byte
}

func NewQueueIterator(t Tables, from Position, queues []string) QueueIterator {
	walk := make(QueueIterator, len(queues))
	for i, queue := range queues {
		walk[i].queue, walk[i].cursor = queue, t.Table(queue).Cursor()
		walk[i].key, _ = walk[i].cursor.Seek(from.Key(nil))
	}
	return walk
}

// Next returns "" at the end.
func (w QueueIterator) Next() (queue string, at Position) {
	oldest := -1
	for i := range w {
		if w[i].key != nil && (oldest < 0 || string(w[i].key) < string(w[oldest].key)) {
			oldest = i
		}
	}
	if oldest < 0 {
		return "", Position{}
	}
	at = PositionOfKey(w[oldest].key)
	w[oldest].key, _ = w[oldest].cursor.Next()
	return w[oldest].queue, at
}

func (w QueueIterator) Any(wanted func(Position) bool) bool {
	for queue, at := w.Next(); queue != ""; queue, at = w.Next() {
		if wanted(at) {
			return true
		}
	}
	return false
}

// ErrEmptyQueues is the damage that an eviction finds if the totals count blobs that are in no queue.
var ErrEmptyQueues = fmt.Errorf("%w: it counts blobs that are in no queue", ErrDamaged)
