package cache

import (
	"sync"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// maxVisitedPerShard allows 4 million visited blobs, in about 50 MB.
const maxVisitedPerShard = 1 << 14

// sieve is the state of the SIEVE policy (Zhang et al., NSDI 2024). The queue keeps its order.
// A hand goes round it from old to new, clears the mark of each visited blob, and evicts the others.
type sieve struct {
	visited [blob.ShardCount]struct {
		mu    sync.Mutex // guards marks
		marks map[shortHash]struct{}
	}
	// hands belong to the goroutine that applies changes. The second is for protected uploads.
	hands [2]index.Position

	mu sync.Mutex // guards arriving
	// writing counts the writes of each blob that are not yet answered. They must not evict themselves or each other.
	writing map[Hash]int
}

// shortHash is the bytes of a hash that follow its shard's. A clash spares a blob for one round.
type shortHash [4]byte

func (v *sieve) visit(h Hash) {
	shard := &v.visited[h[0]]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	if shard.marks == nil {
		shard.marks = map[shortHash]struct{}{}
	}
	if len(shard.marks) < maxVisitedPerShard {
		shard.marks[shortHash(h[1:])] = struct{}{}
	}
}

func (v *sieve) clear(h Hash) (wasVisited bool) {
	shard := &v.visited[h[0]]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	_, wasVisited = shard.marks[shortHash(h[1:])]
	delete(shard.marks, shortHash(h[1:]))
	return wasVisited
}

// recordChanged gives an upload its first visit. Without it, one that came when
// the hand was near could be gone before its link had been opened.
func (v *sieve) recordChanged(old, updated *blob.Record, newest int64) {
	switch {
	case updated == nil:
		v.clear(old.Hash)
	case updated.Verified && updated.Stored == newest && !updated.IsCopy() && (old == nil || old.Stored != newest):
		v.visit(updated.Hash)
	}
}

// countWrite is given +1 when a write begins, and -1 when it is over.
func (v *sieve) countWrite(h Hash, change int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.writing[h] += change; v.writing[h] == 0 {
		delete(v.writing, h)
	}
}

func (v *sieve) isBeingWritten(h Hash) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.writing[h] > 0
}

// nextVictim moves a hand over some queues, taken as one, to the next blob to evict. After two rounds
// all that is left is arriving or is read without pause, and then the oldest goes.
func (v *sieve) nextVictim(t index.Tables, hand *index.Position, queues []string) (*blob.Record, error) {
	for wraps := 0; ; wraps++ {
		walk := index.NewQueueIterator(t, *hand, queues)
		for queue, at := walk.Next(); queue != ""; queue, at = walk.Next() {
			if wraps < 3 && (v.isBeingWritten(at.Hash) || v.clear(at.Hash)) {
				continue
			}
			// In the paper a blob arrives after the eviction, so a hand that has taken the newest starts again.
			if *hand = at; !walk.Any(func(p index.Position) bool { return !v.isBeingWritten(p.Hash) }) {
				*hand = index.Position{}
			}
			return t.RecordAt(queue, at)
		}
		if *hand = (index.Position{}); wraps == 3 {
			return nil, errEmptyQueues
		}
	}
}
