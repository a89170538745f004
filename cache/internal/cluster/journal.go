package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/s3"
)

const (
	// pollInterval is how often a node reads the journal, and retries writing to it.
	pollInterval = 2 * time.Second
	// JournalRetention is how long entries are kept. A node that was away for longer lists the whole bucket.
	JournalRetention = 24 * time.Hour
	// cursorSaveInterval is how far the stored cursor may lag while nothing happens.
	cursorSaveInterval = 10 * time.Minute

	// maxEntryKeys bounds the changes and metadata keys in one entry, to keep it small enough
	// to write in time.
	maxEntryKeys = 2048
	// maxEntryBytes bounds how much of an entry is read.
	maxEntryBytes = 16 << 20
	// maxUnpublished bounds the changes that wait to be written, for a bucket that refuses only
	// the journal's writes.
	maxUnpublished = 16 << 10
	// entriesPerStep is how many entries are read before any of them is applied.
	entriesPerStep = 64
)

// journal is this node's state for the log by which nodes tell each other of changes. Each
// node writes entries to the bucket under keys that sort by time, and polls for those of
// the others. The journal is never the only record of anything.
type journal struct {
	// node is a random name in the keys of this process's entries, by which it skips them.
	node string

	mu          sync.Mutex // guards unpublished
	unpublished []journalChange
	// written counts this process's entries. Only PublishWorker uses it.
	written int

	// All entries before cursor have been applied, and so have the later ones in applied.
	// savedCursor is the cursor as the catalog has it. After Start, only FollowWorker uses
	// these.
	cursor, savedCursor time.Time
	applied             map[string]bool
}

// journalEntry is the JSON in one object of the journal.
type journalEntry struct {
	Changes []journalChange `json:"changes"`
}

// journalChange reports one change: a snapshot of a blob as the change left it, the key
// of a block or ban that was made or lifted, or a start with a tighter limit.
type journalChange struct {
	Blob *blob.HexID `json:"blob,omitempty"`
	// Seen is when the snapshot began, at the earliest and the latest, in Unix nanoseconds.
	Seen    [2]int64        `json:"seen,omitzero"`
	Objects []journalObject `json:"objects,omitempty"`
	// Metadata has the names of the blob's claims and markers.
	Metadata  []string `json:"notes,omitempty"`
	DenyKey   string   `json:"bar,omitempty"`
	Tightened bool     `json:"tightened,omitempty"`
}

// journalObject is a blobObject in JSON. Modified is in Unix nanoseconds.
type journalObject struct {
	Suffix   blob.Suffix `json:"suffix"`
	Size     int64       `json:"size"`
	Modified int64       `json:"modified"`
}

// journalChange converts a snapshot for the journal.
func (snap *snapshot) journalChange() journalChange {
	c := journalChange{Blob: new(blob.HexID(snap.hash)), Seen: [2]int64{snap.began.Earliest, snap.began.Latest}}
	for _, o := range snap.objects {
		c.Objects = append(c.Objects, journalObject{o.Suffix, o.Size, o.modified.UnixNano()})
	}
	for _, claim := range snap.claims {
		c.Metadata = append(c.Metadata, claim.name())
	}
	for _, m := range snap.trashMarkers {
		c.Metadata = append(c.Metadata, m.name())
	}
	for _, m := range snap.markers {
		c.Metadata = append(c.Metadata, m.name())
	}
	return c
}

// snapshot converts another node's report back into a snapshot. It widens the snapshot's
// time by the error of both nodes' clocks, but never past the time at which it was
// received.
func (c journalChange) snapshot(received time.Time) *snapshot {
	const margin = int64(2 * s3.MaxClockError)
	latest := min(c.Seen[1]+margin, received.UnixNano())
	snap := &snapshot{hash: blob.Hash(*c.Blob), began: index.TimeRange{Earliest: min(c.Seen[0]-margin, latest), Latest: latest}, announced: true, fromPeer: true}
	for _, o := range c.Objects {
		snap.add(s3.Object{Key: blob.Path(snap.hash, o.Suffix), Size: max(o.Size, 0), Modified: time.Unix(0, o.Modified)})
	}
	for _, name := range c.Metadata {
		snap.addMetadata(name, received)
	}
	return snap
}

// journalKey returns the start of the keys of entries written at a time. The keys sort by
// time. Their folders spare an S3 server that keeps objects as files from reading a whole
// day's names.
func journalKey(at time.Time) string {
	return journalPrefix + at.UTC().Format("20060102-15/04/05.000")
}

// announce applies the snapshot that ends a change to the catalog, and writes it to the
// journal. It returns once both are done.
func (n *Node) announce(ctx context.Context, snap *snapshot) error {
	snap.announced = true
	published := n.publish(snap.journalChange())
	if err := n.applySnapshots(ctx, snap); err != nil {
		return err
	}
	return published.Wait(ctx)
}

// announceIfChanged announces a snapshot unless the catalog agrees with it already.
func (n *Node) announceIfChanged(ctx context.Context, snap *snapshot) error {
	if known, err := n.findAny(snap.hash); err != nil || index.SameRecord(known, n.catalogRecord(snap)) {
		return err
	}
	return n.announce(ctx, snap)
}

// publish queues a change for the journal, and returns the run that will write it. Changes
// that wait together go in one entry, and a failed write is tried again until it succeeds.
// If the queue is full, the change is dropped and the run has failed already.
func (n *Node) publish(c journalChange) *Run {
	j := &n.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.unpublished) >= maxUnpublished {
		full := &Run{done: make(chan struct{}), err: fmt.Errorf("%w: it takes no entries in the journal", blob.ErrUnavailable)}
		close(full.done)
		return full
	}
	j.unpublished = append(j.unpublished, c)
	return n.PublishWorker.Trigger()
}

// flush writes the queued changes to the journal. An entry that took so long that other
// nodes may have read past its time counts as failed, and is written again by the next run.
func (n *Node) flush(ctx context.Context) error {
	j := &n.journal
	j.mu.Lock()
	waiting := slices.Clone(j.unpublished)
	j.mu.Unlock()
	for len(waiting) > 0 {
		var changes []journalChange
		for keys := 0; len(waiting) > 0 && keys < maxEntryKeys; waiting = waiting[1:] {
			changes, keys = append(changes, waiting[0]), keys+1+len(waiting[0].Metadata)
		}
		text, err := json.Marshal(journalEntry{changes})
		if err != nil {
			return err
		}
		j.written++
		named := n.bucket.Now()
		if err := n.bucket.Write(ctx, fmt.Sprintf("%s-%s-%d", journalKey(named), j.node, j.written), text); err != nil {
			return err
		}
		if n.bucket.Now().Sub(named) > n.bucket.Timeout()+s3.MaxClockError {
			return fmt.Errorf("%w: an entry in the journal came too late to be sure of", blob.ErrUnavailable)
		}
		j.mu.Lock()
		j.unpublished = slices.Delete(j.unpublished, 0, len(changes))
		j.mu.Unlock()
	}
	return nil
}

// lookBack returns how long after the time in its key an entry can first appear in a
// listing.
func (n *Node) lookBack() time.Duration { return n.bucket.Timeout() + 4*s3.MaxClockError }

// hasFallenBehind reports whether entries after the cursor may have been pruned, or the
// cursor came from a clock that was ahead. Either way only a full scan can catch up.
func (n *Node) hasFallenBehind() bool {
	age := n.bucket.Now().Sub(n.journal.cursor)
	return age > JournalRetention-time.Hour || age < 0
}

// saveCursor writes the journal's cursor to the catalog.
func (n *Node) saveCursor(c index.Catalog) error {
	n.journal.savedCursor = n.journal.cursor
	return c.SetJournalCursor(n.journal.cursor)
}

// follow applies every journal entry that was written before the call. If there is none,
// that usually costs one request. It connects again first if the index was replaced or the node has
// fallen behind.
func (n *Node) follow(ctx context.Context) error {
	j := &n.journal
	if n.connected.Load() != n.store.Index() || n.hasFallenBehind() {
		if err := n.connect(ctx); err != nil {
			return err
		}
	}
	if err := n.reloadDenylistIfNeeded(ctx); err != nil {
		return err
	}
	settled := n.bucket.Now().Add(-n.lookBack())
	for after, more := journalKey(j.cursor), true; more; {
		page, err := n.bucket.List(ctx, journalPrefix, after)
		if err != nil {
			return err
		}
		if more = len(page) == s3.PageSize; more {
			after = page[len(page)-1].Key
		}
		if err := n.applyUnread(ctx, page); err != nil {
			return err
		}
	}
	n.logFailure(n.checkLimits(ctx), "cannot compare the limits with the bucket's") // the next poll tries again
	if settled.After(j.cursor) {
		j.cursor = settled
	}
	passed := journalKey(j.cursor)
	maps.DeleteFunc(j.applied, func(key string, _ bool) bool { return key < passed })
	j.applied = maps.Clone(j.applied) // frees the memory that catching up took
	if j.cursor.Sub(j.savedCursor) < cursorSaveInterval {
		return nil
	}
	return n.store.Update(func(tx Tx) error {
		if tx.Index() == n.connected.Load() {
			tx.MarkDirty(n.saveCursor(tx.Catalog()))
		}
		return nil
	})
}

// applyUnread reads and applies the entries in a page of the journal's listing, but for
// this process's own and those that it has applied.
func (n *Node) applyUnread(ctx context.Context, page []s3.Object) error {
	j := &n.journal
	unread := slices.DeleteFunc(page, func(entry s3.Object) bool { return j.applied[entry.Key] || j.isOwn(entry.Key) })
	for step := range slices.Chunk(unread, entriesPerStep) {
		entries, err := parallelMap(ctx, step, n.readEntry)
		if err != nil {
			return err
		}
		if err := n.applyChanges(ctx, slices.Concat(entries...)); err != nil {
			return err
		}
		for _, entry := range step {
			j.applied[entry.Key] = true
		}
	}
	return nil
}

// isOwn reports whether this process wrote the entry with this key.
func (j *journal) isOwn(key string) bool { return strings.Contains(key, j.node) }

// readEntry returns the changes in a journal entry. It logs and skips an entry that cannot
// be decoded.
func (n *Node) readEntry(ctx context.Context, entry s3.Object) ([]journalChange, error) {
	text, err := n.bucket.Read(ctx, entry.Key, maxEntryBytes)
	if errors.Is(err, s3.ErrNotFound) {
		err = fmt.Errorf("%w: it lists an entry in the journal that it does not send", blob.ErrUnavailable)
	}
	if err != nil {
		return nil, err
	}
	var read journalEntry
	if err := json.Unmarshal(text, &read); err != nil {
		n.options.Log.Warn().Str("key", entry.Key).Msg("passing over an entry in the bucket's journal that cannot be read")
		return nil, nil
	}
	return read.Changes, nil
}

// applyChanges applies other nodes' changes to the denylist and the catalog.
func (n *Node) applyChanges(ctx context.Context, changes []journalChange) error {
	var snapshots []*snapshot
	var entries []DenyEntry
	received := n.bucket.Now()
	for _, c := range changes {
		if c.Blob != nil {
			snapshots = append(snapshots, c.snapshot(received))
		} else if changed, ok := parseDenyKey(c.DenyKey); ok {
			entries = append(entries, changed)
		} else if c.Tightened {
			n.limitsChecked.Store(0)
		}
	}
	if err := n.recheckDenyEntries(ctx, entries...); err != nil {
		return err
	}
	for step := range slices.Chunk(snapshots, index.StepSize) {
		if err := n.applySnapshots(ctx, step...); err != nil {
			return err
		}
	}
	return nil
}

// pruneJournal deletes the entries, of any node, that are older than JournalRetention.
func (n *Node) pruneJournal(ctx context.Context) error {
	for oldest := journalKey(n.bucket.Now().Add(-JournalRetention)); ; {
		page, err := n.bucket.List(ctx, journalPrefix, "")
		page = slices.DeleteFunc(page, func(entry s3.Object) bool { return entry.Key >= oldest })
		if err != nil || len(page) == 0 {
			return err
		}
		if err := n.bucket.DeletePage(ctx, page); err != nil || len(page) < s3.PageSize {
			return err
		}
	}
}
