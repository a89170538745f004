package cache

import "sync"

// departuresPerGeneration is more than one page of the longest list.
const departuresPerGeneration = 16384

// listing is a blob in an owner's list or, with the zero Owner, in the list of all.
type listing struct {
	hash  Hash
	owner Owner
}

// timeIn returns where a record, which may be nil, stands in a list.
func (r *record) timeIn(l listing) (int64, bool) {
	switch {
	case r == nil:
		return 0, false
	case l.owner == (Owner{}):
		return r.stored, true
	}
	c, ok := r.claimOf(l.owner)
	return c.made, ok
}

// departures remembers where lately removed blobs stood. A list's cursor is a
// blob, and a client that deletes as it pages would otherwise lose its place.
type departures struct {
	mu            sync.Mutex // guards both generations
	recent, older map[listing]int64
}

func (d *departures) note(old, updated *record) {
	if old == nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.recent == nil || len(d.recent) >= departuresPerGeneration {
		d.recent, d.older = map[listing]int64{}, d.recent
	}
	if updated == nil {
		d.recent[listing{hash: old.hash}] = old.stored
	}
	for _, c := range old.claims {
		where := listing{old.hash, c.owner}
		if _, stays := updated.timeIn(where); !stays && c.owner != (Owner{}) {
			d.recent[where] = c.made
		}
	}
}

func (d *departures) timeOf(l listing) (int64, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if at, ok := d.recent[l]; ok {
		return at, true
	}
	at, ok := d.older[l]
	return at, ok
}
