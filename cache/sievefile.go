package cache

import (
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// A stop leaves the sieve in a file for the next start, which would otherwise
// evict first the blobs that have been popular longest. Nothing else depends on it.

const (
	sievePath   = disk.StateDir + "/sieve"
	sieveFormat = 1
	// visitedEntrySize is a shard and a mark.
	visitedEntrySize = 1 + len(shortHash{})
)

func (v *sieve) encode() []byte {
	var marks []byte
	for i := range v.visited {
		shard := &v.visited[i]
		shard.mu.Lock()
		for m := range shard.marks {
			marks = append(append(marks, byte(i)), m[:]...)
		}
		shard.mu.Unlock()
	}
	value := index.AppendNumbers(nil, sieveFormat)
	for _, hand := range v.hands {
		value = index.AppendBytes(value, hand.Key(nil))
	}
	return index.AppendChecksum(nil, index.AppendBytes(value, marks))
}

// decode ignores a file that is damaged or has another format.
func (v *sieve) decode(value []byte) {
	d := index.NewDecoder(nil, value)
	format, hands, marks := d.Number(), [2]index.Position{index.PositionOfKey(d.Bytes()), index.PositionOfKey(d.Bytes())}, d.Bytes()
	if d.Finish() != nil || format != sieveFormat || len(marks)%visitedEntrySize != 0 {
		return
	}
	v.hands = hands
	for start := range slices.Chunk(marks, visitedEntrySize) {
		var h Hash
		copy(h[:], start)
		v.visit(h)
	}
}

// loadSieve removes the file, which would be out of date after a crash.
func (s *Store) loadSieve() {
	if s.options.Sieve {
		s.sieve = &sieve{writing: map[Hash]int{}}
		value, _ := s.root.ReadFile(sievePath)
		s.sieve.decode(value)
	}
	_ = s.root.Remove(sievePath)
}

func (s *Store) saveSieve() {
	if s.sieve != nil {
		s.logFailure(s.root.WriteFile(sievePath, s.sieve.encode(), 0o600), "cannot save which blobs were read")
	}
}
