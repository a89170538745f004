package wot

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"iter"
	"slices"
)

const (
	// maxGraphKeys bounds what the followed keys can make us hold, at 80 MB.
	maxGraphKeys = 4 << 20
	// leastMerge is how many follows are gathered before they are merged into the counts.
	minMergeSize = 1 << 17
)

// fingerprint stands for a key in half its size. Finding a key to match one takes 2^128 tries.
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

// followerCounts is a sorted table, which takes 20 bytes a key where a map takes up to 80.
type followerCounts struct {
	keys   []fingerprint
	counts []uint32
}

func (c followerCounts) of(k key) int {
	if i, found := slices.BinarySearchFunc(c.keys, fingerprintOf(k), fingerprint.compare); found {
		return int(c.counts[i])
	}
	return 0
}

// tally builds followerCounts in memory that grows with the keys, and not with the follows.
type followerCounter struct {
	followerCounts
	unmerged []fingerprint
	// Past limit, only keys that have a count are counted.
	limit      int
	overflowed bool
}

// addList counts a key once however often the list names it.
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

// walk visits, in order, each key that is counted or gathered, with its total.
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

func (c *followerCounter) finish() followerCounts {
	c.merge()
	return c.followerCounts
}
