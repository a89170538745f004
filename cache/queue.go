package cache

import bolt "go.etcd.io/bbolt"

// queueIterator goes through some queues, taken as one, from a place to the newest blob.
type queueIterator []struct {
	queue  string
	cursor *bolt.Cursor
	key    []byte
}

func newQueueIterator(t tables, from position, queues []string) queueIterator {
	walk := make(queueIterator, len(queues))
	for i, queue := range queues {
		walk[i].queue, walk[i].cursor = queue, t.table(queue).Cursor()
		walk[i].key, _ = walk[i].cursor.Seek(from.key(nil))
	}
	return walk
}

// next returns "" at the end.
func (w queueIterator) next() (queue string, at position) {
	oldest := -1
	for i := range w {
		if w[i].key != nil && (oldest < 0 || string(w[i].key) < string(w[oldest].key)) {
			oldest = i
		}
	}
	if oldest < 0 {
		return "", position{}
	}
	at = positionOfKey(w[oldest].key)
	w[oldest].key, _ = w[oldest].cursor.Next()
	return w[oldest].queue, at
}

func (w queueIterator) any(wanted func(position) bool) bool {
	for queue, at := w.next(); queue != ""; queue, at = w.next() {
		if wanted(at) {
			return true
		}
	}
	return false
}
