// Package sieve chooses blobs to evict by the SIEVE policy (Zhang et al., NSDI 2024).
//
// The eviction queue keeps its order. A hand moves over it from old to new, clears the visited
// bit of each blob that has one, and stops at the first blob that has none.
package sieve

import (
	"sync"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// maxVisitedPerShard bounds the visited bits, to 4 million blobs in about 50 MB.
const maxVisitedPerShard = 1 << 14

// Sieve is the state of the policy: which blobs were visited, and where the hands stand.
type Sieve struct {
	// visited has, for each shard, the set of blobs whose visited bit is on.
	visited [blob.ShardCount]struct {
		mu     sync.Mutex // guards hashes
		hashes map[shortHash]struct{}
	}
	// hands are used only by the goroutine that applies the store's changes. The second is for
	// protected uploads, which are evicted apart from copies, and the third for the unlisted among them.
	hands [3]index.Position

	mu sync.Mutex // guards writing
	// writing counts the writes of each blob that are not yet answered. Those must not evict
	// themselves or each other.
	writing map[blob.Hash]int
}

// shortHash is the four bytes of a hash that follow its shard's byte. A clash only spares a
// blob for one more pass of the hand.
type shortHash [4]byte

// New returns a Sieve in the state that Encode saved. If saved is empty or damaged, no blob has
// been visited.
func New(saved []byte) *Sieve {
	s := &Sieve{writing: map[blob.Hash]int{}}
	s.decode(saved)
	return s
}

// Visit sets a blob's visited bit, so that the hand passes over it once.
func (s *Sieve) Visit(h blob.Hash) {
	shard := &s.visited[h[0]]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	if shard.hashes == nil {
		shard.hashes = map[shortHash]struct{}{}
	}
	if len(shard.hashes) < maxVisitedPerShard {
		shard.hashes[shortHash(h[1:])] = struct{}{}
	}
}

// Clear clears a blob's visited bit, and reports whether it was set.
func (s *Sieve) Clear(h blob.Hash) (wasVisited bool) {
	shard := &s.visited[h[0]]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	_, wasVisited = shard.hashes[shortHash(h[1:])]
	delete(shard.hashes, shortHash(h[1:]))
	return wasVisited
}

// RecordChanged is called when a blob's record changes from old to updated, and newest is
// the store's latest timestamp. It clears the bit of a removed blob, and sets that of a new
// or renewed upload. Without that, an upload that came when the hand was near could be
// evicted before its link had been opened.
func (s *Sieve) RecordChanged(old, updated *blob.Record, newest int64) {
	switch {
	case updated == nil:
		s.Clear(old.Hash)
	case updated.Verified && updated.Stored == newest && !updated.IsCopy() && (old == nil || old.Stored != newest):
		s.Visit(updated.Hash)
	}
}

// CountWrite must be called with +1 when a write of a blob begins, and with -1 when it is
// over. The hand passes over the blob meanwhile.
func (s *Sieve) CountWrite(h blob.Hash, change int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writing[h] += change; s.writing[h] == 0 {
		delete(s.writing, h)
	}
}

func (s *Sieve) isBeingWritten(h blob.Hash) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writing[h] > 0
}

// NextVictim moves hand 0, 1 or 2 over the given queues, merged, and returns the next blob to
// evict. If two whole passes find only blobs that are being written or are read without
// pause, it returns the oldest.
func (s *Sieve) NextVictim(t index.Tables, handNumber int, queues []string) (*blob.Record, error) {
	hand := &s.hands[handNumber]
	for wraps := 0; ; wraps++ {
		blobs := index.NewQueueIterator(t, *hand, queues)
		for queue, at := blobs.Next(); queue != ""; queue, at = blobs.Next() {
			if wraps < 3 && (s.isBeingWritten(at.Hash) || s.Clear(at.Hash)) {
				continue
			}
			// In the paper a blob arrives after the eviction, so a hand that has taken the newest starts again.
			if *hand = at; !blobs.Any(func(p index.Position) bool { return !s.isBeingWritten(p.Hash) }) {
				*hand = index.Position{}
			}
			return t.RecordAt(queue, at)
		}
		if *hand = (index.Position{}); wraps == 3 {
			return nil, index.ErrEmptyQueues
		}
	}
}
