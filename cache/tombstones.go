package cache

import "sync"

// tombstonesPerGeneration is more than one page of the longest list.
const tombstonesPerGeneration = 16384

// listEntry is a blob in an owner's list or, with the zero Owner, in the list of all.
type listEntry struct {
	hash  Hash
	owner Owner
}

// listedAt returns where a record, which may be nil, stands in a list.
func (r *record) listedAt(l listEntry) (int64, bool) {
	switch {
	case r == nil:
		return 0, false
	case l.owner == (Owner{}):
		return r.stored, true
	}
	c, ok := r.claimOf(l.owner)
	return c.made, ok
}

// tombstones remembers where lately removed blobs stood. A list's cursor is a
// blob, and a client that deletes as it pages would otherwise lose its place.
type tombstones struct {
	mu            sync.Mutex // guards both generations
	recent, older map[listEntry]int64
}

func (d *tombstones) add(old, updated *record) {
	if old == nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.recent == nil || len(d.recent) >= tombstonesPerGeneration {
		d.recent, d.older = map[listEntry]int64{}, d.recent
	}
	if updated == nil {
		d.recent[listEntry{hash: old.hash}] = old.stored
	}
	for _, c := range old.claims {
		where := listEntry{old.hash, c.owner}
		if _, stays := updated.listedAt(where); !stays && c.owner != (Owner{}) {
			d.recent[where] = c.made
		}
	}
}

func (d *tombstones) timeOf(l listEntry) (int64, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if at, ok := d.recent[l]; ok {
		return at, true
	}
	at, ok := d.older[l]
	return at, ok
}
