package index

import (
	"sync"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// tombstonesPerGeneration is more than one page of the longest list.
const tombstonesPerGeneration = 16384

// pageEndLifetime is how long a cursor is taken to come from the page that its blob ended. It is
// short, since a client may also have seen the blob elsewhere, such as on another node.
const pageEndLifetime = 10 * time.Minute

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

// generations is a map of bounded size, which forgets its older half when it is full.
type generations[V any] struct{ recent, older map[listEntry]V }

func (g *generations[V]) put(entry listEntry, value V) {
	if g.recent == nil || len(g.recent) >= tombstonesPerGeneration {
		g.recent, g.older = map[listEntry]V{}, g.recent
	}
	g.recent[entry] = value
}

func (g *generations[V]) get(entry listEntry) (value V, ok bool) {
	if value, ok = g.recent[entry]; !ok {
		value, ok = g.older[entry]
	}
	return value, ok
}

// pageEnd is the time that a page's last blob had in the list, and when the page was read, both in
// Unix nanoseconds.
type pageEnd struct{ listed, read int64 }

// Tombstones remembers, in memory, where blobs stood in each list. A list's cursor is a blob, so a
// client would otherwise lose its place when that blob is deleted or uploaded again. The zero value
// is ready for use.
type Tombstones struct {
	mu sync.Mutex // guards all below
	// removed has the blobs that have recently left a list.
	removed generations[int64]
	// pageEnds has the blobs that have recently ended a page.
	pageEnds generations[pageEnd]
}

// Add records the lists that a blob leaves when its record changes from old to updated.
// Either may be nil.
func (t *Tombstones) Add(old, updated *blob.Record) {
	if blob.Present(old) == nil {
		return
	}
	leaving, entering := changedClaims(old, updated)
	stays := map[blob.Owner]bool{{}: true} // the anonymous claim is in no list
	for _, c := range entering {
		stays[c.Owner] = true
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if blob.Present(updated) == nil {
		t.removed.put(listEntry{hash: old.Hash}, old.Stored)
	}
	for _, c := range leaving {
		if !stays[c.Owner] {
			t.removed.put(listEntry{old.Hash, c.Owner}, c.Made)
		}
	}
}

// removedFrom returns what ListedAt returned for a blob before it left the list, or false if that
// is not remembered.
func (t *Tombstones) removedFrom(entry listEntry) (int64, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.removed.get(entry)
}

// addPage records where a page of an owner's list ends. It also moves an earlier page's end that
// this page shows in another place. Two clients have then seen one cursor in two places, and the
// newer place repeats entries for one, where the older would skip entries for the other.
func (t *Tombstones) addPage(page []blob.Info, owner blob.Owner, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range page {
		entry, listed := listEntry{page[i].Hash, owner}, page[i].Stored.UnixNano()
		if end, known := t.pageEnds.get(entry); known && end.listed != listed || i == len(page)-1 {
			t.pageEnds.put(entry, pageEnd{listed, now.UnixNano()})
		}
	}
}

// endedPageAt returns the time that a blob had in the last page that showed it. It returns false
// unless the blob has ended a page, and was noted there within pageEndLifetime.
func (t *Tombstones) endedPageAt(entry listEntry, now time.Time) (int64, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	end, ok := t.pageEnds.get(entry)
	return end.listed, ok && now.Sub(time.Unix(0, end.read)) < pageEndLifetime
}
