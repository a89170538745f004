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
	leastMerge = 1 << 17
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
type tally struct {
	followerCounts
	gathered []fingerprint
	// Past limit, only keys that have a count are counted.
	limit      int
	overflowed bool
}

// addList counts a key once however often the list names it.
func (t *tally) addList(list iter.Seq[key]) {
	start := len(t.gathered)
	for k := range list {
		t.gathered = append(t.gathered, fingerprintOf(k))
	}
	slices.SortFunc(t.gathered[start:], fingerprint.compare)
	t.gathered = t.gathered[:start+len(slices.Compact(t.gathered[start:]))]
	if len(t.gathered) >= max(leastMerge, len(t.keys)/2) {
		t.merge()
	}
}

func (t *tally) merge() {
	slices.SortFunc(t.gathered, fingerprint.compare)
	size := 0
	t.walk(func(fingerprint, uint32) { size++ })
	merged := followerCounts{make([]fingerprint, 0, size), make([]uint32, 0, size)}
	t.walk(func(f fingerprint, count uint32) {
		merged.keys, merged.counts = append(merged.keys, f), append(merged.counts, count)
	})
	t.followerCounts, t.gathered = merged, t.gathered[:0]
}

// walk visits, in order, each key that is counted or gathered, with its total.
func (t *tally) walk(visit func(fingerprint, uint32)) {
	keys, counts, gathered, room := t.keys, t.counts, t.gathered, t.limit-len(t.keys)
	for len(keys)+len(gathered) > 0 {
		var next fingerprint
		var count uint32
		if len(gathered) == 0 || len(keys) > 0 && keys[0].compare(gathered[0]) <= 0 {
			next, count, keys, counts = keys[0], counts[0], keys[1:], counts[1:]
		} else {
			next = gathered[0]
			room--
		}
		isNew := count == 0
		for ; len(gathered) > 0 && gathered[0] == next; gathered = gathered[1:] {
			count++
		}
		if isNew && room < 0 {
			t.overflowed = true
		} else {
			visit(next, count)
		}
	}
}

func (t *tally) finish() followerCounts {
	t.merge()
	return t.followerCounts
}
