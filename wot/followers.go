package wot

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"iter"
	"slices"
)

const (
	// maxGraphKeys bounds the keys that the followed keys' lists can add to a graph. That
	// many take 80 MB.
	maxGraphKeys = 4 << 20
	// minMergeSize is the fewest follows that are gathered before they are merged into the
	// counts.
	minMergeSize = 1 << 17
)

// fingerprint is the first 128 bits of a key's SHA-256, which stands for the key in half
// the memory. Finding a key to match one takes 2^128 tries.
type fingerprint struct{ high, low uint64 }

func fingerprintOf(k key) fingerprint {
	sum := sha256.Sum256(k[:])
	return fingerprint{binary.BigEndian.Uint64(sum[:]), binary.BigEndian.Uint64(sum[8:])}
}

func (f fingerprint) compare(other fingerprint) int {
	if f.high != other.high {
		return cmp.Compare(f.high, other.high)
	}
	return cmp.Compare(f.low, other.low)
}

// followerCounts maps keys to their numbers of followers, in parallel slices sorted by
// fingerprint. That takes 20 bytes a key, where a map takes up to 80.
type followerCounts struct {
	keys   []fingerprint
	counts []uint32
}

// of returns the number of followers of k, which is 0 for an unknown key.
func (c followerCounts) of(k key) int {
	if i, found := slices.BinarySearchFunc(c.keys, fingerprintOf(k), fingerprint.compare); found {
		return int(c.counts[i])
	}
	return 0
}

// followerCounter builds a followerCounts from follow lists. It merges the follows in
// batches, so that its memory grows with the distinct keys and not with the follows.
type followerCounter struct {
	followerCounts
	unmerged []fingerprint
	// limit bounds the distinct keys. Past it, new keys are dropped and overflowed is set,
	// while keys that already have a count are still counted.
	limit      int
	overflowed bool
}

// addList adds one follower to each key in a follow list, however often the list names the
// key.
func (c *followerCounter) addList(list iter.Seq[key]) {
	start := len(c.unmerged)
	for k := range list {
		c.unmerged = append(c.unmerged, fingerprintOf(k))
	}
	slices.SortFunc(c.unmerged[start:], fingerprint.compare)
	c.unmerged = c.unmerged[:start+len(slices.Compact(c.unmerged[start:]))]
	if len(c.unmerged) >= max(minMergeSize, len(c.keys)/2) {
		c.merge()
	}
}

// merge adds the unmerged follows to the sorted counts.
func (c *followerCounter) merge() {
	slices.SortFunc(c.unmerged, fingerprint.compare)
	size := 0
	c.walk(func(fingerprint, uint32) { size++ })
	merged := followerCounts{make([]fingerprint, 0, size), make([]uint32, 0, size)}
	c.walk(func(f fingerprint, count uint32) {
		merged.keys, merged.counts = append(merged.keys, f), append(merged.counts, count)
	})
	c.followerCounts, c.unmerged = merged, c.unmerged[:0]
}

// walk visits, in order, each key that is counted or unmerged, with its total. It skips
// new keys beyond the limit. unmerged must be sorted.
func (c *followerCounter) walk(visit func(fingerprint, uint32)) {
	keys, counts, unmerged, room := c.keys, c.counts, c.unmerged, c.limit-len(c.keys)
	for len(keys)+len(unmerged) > 0 {
		var next fingerprint
		var count uint32
		if len(unmerged) == 0 || len(keys) > 0 && keys[0].compare(unmerged[0]) <= 0 {
			next, count, keys, counts = keys[0], counts[0], keys[1:], counts[1:]
		} else {
			next = unmerged[0]
			room--
		}
		isNew := count == 0
		for ; len(unmerged) > 0 && unmerged[0] == next; unmerged = unmerged[1:] {
			count++
		}
		if isNew && room < 0 {
			c.overflowed = true
		} else {
			visit(next, count)
		}
	}
}

// finish merges the remaining follows, and returns the counts.
func (c *followerCounter) finish() followerCounts {
	c.merge()
	return c.followerCounts
}
