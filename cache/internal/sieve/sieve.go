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

// maxVisitedPerShard allows 4 million visited blobs, in about 50 MB.
const maxVisitedPerShard = 1 << 14

// sieve is the state of the SIEVE policy (Zhang et al., NSDI 2024). The queue keeps its order.
// A hand goes round it from old to new, clears the mark of each visited blob, and evicts the others.
type Sieve struct {
	visited [blob.ShardCount]struct {
		mu    sync.Mutex // guards marks
		marks map[shortHash]struct{}
	}
	// hands belong to the goroutine that applies changes. The second is for protected uploads.
	hands [2]index.Position

	mu sync.Mutex // guards arriving
	// writing counts the writes of each blob that are not yet answered. They must not evict themselves or each other.
	writing map[blob.Hash]int
}

// shortHash is the bytes of a hash that follow its shard's. A clash spares a blob for one round.
type shortHash [4]byte

// New returns a Sieve in the state that Encode saved. If saved is empty or damaged, no blob has
// been visited.
func New(saved []byte) *Sieve {
	s := &Sieve{writing: map[blob.Hash]int{}}
	s.decode(saved)
	return s
}

func (s *Sieve) Visit(h blob.Hash) {
	shard := &s.visited[h[0]]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	if shard.marks == nil {
		shard.marks = map[shortHash]struct{}{}
	}
	if len(shard.marks) < maxVisitedPerShard {
		shard.marks[shortHash(h[1:])] = struct{}{}
	}
}

func (s *Sieve) Clear(h blob.Hash) (wasVisited bool) {
	shard := &s.visited[h[0]]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	_, wasVisited = shard.marks[shortHash(h[1:])]
	delete(shard.marks, shortHash(h[1:]))
	return wasVisited
}

// RecordChanged gives an upload its first visit. Without it, one that came when
// the hand was near could be gone before its link had been opened.
func (s *Sieve) RecordChanged(old, updated *blob.Record, newest int64) {
	switch {
	case updated == nil:
		s.Clear(old.Hash)
	case updated.Verified && updated.Stored == newest && !updated.IsCopy() && (old == nil || old.Stored != newest):
		s.Visit(updated.Hash)
	}
}

// CountWrite is given +1 when a write begins, and -1 when it is over.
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

// nextVictim moves a hand over some queues, taken as one, to the next blob to evict. After two rounds
// all that is left is arriving or is read without pause, and then the oldest goes.
func (s *Sieve) NextVictim(t index.Tables, handNumber int, queues []string) (*blob.Record, error) {
	hand := &s.hands[handNumber]
	for wraps := 0; ; wraps++ {
		walk := index.NewQueueIterator(t, *hand, queues)
		for queue, at := walk.Next(); queue != ""; queue, at = walk.Next() {
			if wraps < 3 && (s.isBeingWritten(at.Hash) || s.Clear(at.Hash)) {
				continue
			}
			// In the paper a blob arrives after the eviction, so a hand that has taken the newest starts again.
			if *hand = at; !walk.Any(func(p index.Position) bool { return !s.isBeingWritten(p.Hash) }) {
				*hand = index.Position{}
			}
			return t.RecordAt(queue, at)
		}
		if *hand = (index.Position{}); wraps == 3 {
			return nil, index.ErrEmptyQueues
		}
	}
}
