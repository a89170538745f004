package index

import (
	"sync"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// tombstonesPerGeneration is more than one page of the longest list.
const tombstonesPerGeneration = 16384

// listEntry names a blob in an owner's list or, with the zero Owner, in the list of all blobs.
type listEntry struct {
	hash  blob.Hash
	owner blob.Owner
}

// ListedAt returns the time by which a record is ordered in an owner's list or, with the
// zero Owner, in the list of all blobs. It returns false if r is nil or is not in that list.
func ListedAt(r *blob.Record, owner blob.Owner) (int64, bool) {
	switch {
	case r == nil:
		return 0, false
	case owner == (blob.Owner{}):
		return r.Stored, true
	}
	c, ok := r.ClaimOf(owner)
	return c.Made, ok
}

// Tombstones remembers, in memory, where recently removed blobs stood in each list. A list's
// cursor is a blob, so a client that deletes as it pages would otherwise lose its place.
// The zero value is ready for use.
type Tombstones struct {
	mu            sync.Mutex // guards both generations
	recent, older map[listEntry]int64
}

// Add records the lists that a blob leaves when its record changes from old to updated.
// Either may be nil.
func (t *Tombstones) Add(old, updated *blob.Record) {
	if old == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.recent == nil || len(t.recent) >= tombstonesPerGeneration {
		t.recent, t.older = map[listEntry]int64{}, t.recent
	}
	if updated == nil {
		t.recent[listEntry{hash: old.Hash}] = old.Stored
	}
	for _, c := range old.Claims {
		if _, stays := ListedAt(updated, c.Owner); !stays && c.Owner != (blob.Owner{}) {
			t.recent[listEntry{old.Hash, c.Owner}] = c.Made
		}
	}
}

// TimeOf returns what ListedAt returned for a blob before it left the list, or false if that is
// not remembered.
func (t *Tombstones) TimeOf(h blob.Hash, owner blob.Owner) (int64, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if at, ok := t.recent[listEntry{h, owner}]; ok {
		return at, true
	}
	at, ok := t.older[listEntry{h, owner}]
	return at, ok
}
