package upstream

import (
	"crypto/sha256"

	"github.com/maypok86/otter/v2"
)

// boundedMap is a concurrent map that evicts entries beyond a fixed number. It stores the
// hashes of its keys, so that long keys cost no memory.
type boundedMap[V any] struct {
	entries *otter.Cache[[sha256.Size]byte, V]
}

func newBoundedMap[V any](size int) *boundedMap[V] {
	return &boundedMap[V]{otter.Must(&otter.Options[[sha256.Size]byte, V]{
		MaximumSize: size,
		Executor:    func(upkeep func()) { upkeep() }, // so that it starts no goroutine
	})}
}

func (m *boundedMap[V]) get(key string) (value V, found bool) {
	if m.entries.EstimatedSize() == 0 {
		return value, false
	}
	return m.entries.GetIfPresent(sha256.Sum256([]byte(key)))
}

func (m *boundedMap[V]) set(key string, value V) { m.entries.Set(sha256.Sum256([]byte(key)), value) }

// getOrSet returns the key's value, after setting it to value if the key has none.
func (m *boundedMap[V]) getOrSet(key string, value V) V {
	held, _ := m.entries.SetIfAbsent(sha256.Sum256([]byte(key)), value)
	return held
}
