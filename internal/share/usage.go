package share

import (
	"sync"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// usageTable is this node's table of the shares that have content: the cache.Room that each takes
// in the blob store, and when each is due to be released. It may be out of date, so claims go by
// the stored records and never by this table.
type usageTable struct {
	mu      sync.Mutex // guards the fields below
	entries map[shareformat.ID]*usageEntry
	// pending has the names of the contents whose records this node has yet to write.
	pending map[string]bool
	// nextDue is what firstDueAfter last returned, in Unix seconds. dueSooner is signalled when an
	// entry is put that is due before then.
	nextDue   int64
	dueSooner chan struct{}
}

// usageEntry is one share in the usageTable.
type usageEntry struct {
	content string
	owner   cache.Owner
	room    *cache.Room
	// due is when to read the record again, in Unix seconds, since the content may then be
	// released.
	due int64
	// seen is when the record was last read, by the real clock and not Options.Now.
	seen time.Time
}

// put adds or replaces a share's entry. The entry keeps its old Room if its owner and content are
// unchanged. Otherwise any old Room is released, and count is called, with mu held, for the new
// one.
func (t *usageTable) put(id shareformat.ID, e usageEntry, count func() *cache.Room) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch old := t.entries[id]; {
	case old != nil && old.owner == e.owner && old.content == e.content:
		e.room = old.room
	case old != nil:
		old.room.Release()
		fallthrough
	default:
		e.room = count()
	}
	e.seen = time.Now()
	if t.entries[id] = &e; e.due < t.nextDue {
		select {
		case t.dueSooner <- struct{}{}:
		default:
		}
	}
}

// firstDueAfter returns the earliest due time after now, or a time far off if there is none.
// dueSooner is signalled if an earlier one is put afterwards.
func (t *usageTable) firstDueAfter(now time.Time) time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.nextDue = now.Add(deadRecordRetention).Unix()
	for _, e := range t.entries {
		if e.due > now.Unix() {
			t.nextDue = min(t.nextDue, e.due)
		}
	}
	return time.Unix(t.nextDue, 0)
}

// remove deletes a share's entry, if it has one, and releases its Room.
func (t *usageTable) remove(id shareformat.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries[id]; e != nil {
		e.room.Release()
		delete(t.entries, id)
	}
}

// markPending notes that a content's record is about to be written, so that a scan does not remove
// the content as an orphan. The caller must call done afterwards.
func (t *usageTable) markPending(content string) (done func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.pending[content] = true
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.pending, content)
	}
}

// has reports whether content is the share's content in the table, or is pending.
func (t *usageTable) has(id shareformat.ID, content string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.pending[content] || t.entries[id] != nil && t.entries[id].content == content
}

// lastSeen returns when a share's record was last read, or false if the share is not in the table.
func (t *usageTable) lastSeen(id shareformat.ID) (seen time.Time, isTracked bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries[id]; e != nil {
		return e.seen, true
	}
	return seen, false
}

// count returns the number of shares with content, including the pending ones.
func (t *usageTable) count() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.entries) + len(t.pending)
}

// filter returns the ids of the shares for whose entries wanted is true. wanted is called with mu
// held.
func (t *usageTable) filter(wanted func(*usageEntry) bool) (ids []shareformat.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, e := range t.entries {
		if wanted(e) {
			ids = append(ids, id)
		}
	}
	return ids
}
