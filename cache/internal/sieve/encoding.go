package sieve

import (
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

const (
	// Format is the format that Encode writes.
	Format = 1
	// visitedEntrySize is the encoded size of one visited blob: its shard and its shortHash.
	visitedEntrySize = 1 + len(shortHash{})
)

// Encode returns the first two hands and the visited bits as bytes, which New can read.
func (s *Sieve) Encode() []byte {
	var hashes []byte
	for i := range s.visited {
		shard := &s.visited[i]
		shard.mu.Lock()
		for m := range shard.hashes {
			hashes = append(append(hashes, byte(i)), m[:]...)
		}
		shard.mu.Unlock()
	}
	value := index.AppendNumbers(nil, Format)
	for _, hand := range s.hands[:2] {
		value = index.AppendBytes(value, hand.Key(nil))
	}
	return index.AppendChecksum(nil, index.AppendBytes(value, hashes))
}

// decode loads what Encode wrote. It ignores a value that is damaged or has another format.
func (s *Sieve) decode(value []byte) {
	d := index.NewDecoder(nil, value)
	format, hands, hashes := d.Number(), [2]index.Position{index.PositionOfKey(d.Bytes()), index.PositionOfKey(d.Bytes())}, d.Bytes()
	if d.Finish() != nil || format != Format || len(hashes)%visitedEntrySize != 0 {
		return
	}
	copy(s.hands[:], hands[:])
	for start := range slices.Chunk(hashes, visitedEntrySize) {
		var h blob.Hash
		copy(h[:], start)
		s.Visit(h)
	}
}
