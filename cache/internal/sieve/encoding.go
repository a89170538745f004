package sieve

import (
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

const (
	Format = 1
	// visitedEntrySize is a shard and a mark.
	visitedEntrySize = 1 + len(shortHash{})
)

func (s *Sieve) Encode() []byte {
	var marks []byte
	for i := range s.visited {
		shard := &s.visited[i]
		shard.mu.Lock()
		for m := range shard.marks {
			marks = append(append(marks, byte(i)), m[:]...)
		}
		shard.mu.Unlock()
	}
	value := index.AppendNumbers(nil, Format)
	for _, hand := range s.hands {
		value = index.AppendBytes(value, hand.Key(nil))
	}
	return index.AppendChecksum(nil, index.AppendBytes(value, marks))
}

// decode ignores a file that is damaged or has another format.
func (s *Sieve) decode(value []byte) {
	d := index.NewDecoder(nil, value)
	format, hands, marks := d.Number(), [2]index.Position{index.PositionOfKey(d.Bytes()), index.PositionOfKey(d.Bytes())}, d.Bytes()
	if d.Finish() != nil || format != Format || len(marks)%visitedEntrySize != 0 {
		return
	}
	s.hands = hands
	for start := range slices.Chunk(marks, visitedEntrySize) {
		var h blob.Hash
		copy(h[:], start)
		s.Visit(h)
	}
}
