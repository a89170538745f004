package cluster

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/hex32"
	"github.com/drupe-cache/drupe/internal/s3"
)

const maxJSONBytes = 64 << 10

// DenyEntry is a block or a ban in the bucket. Its object's name alone puts it in force.
type DenyEntry struct {
	IsBan bool
	ID    [32]byte
}

func denyPrefix(isBan bool) string {
	if isBan {
		return disk.StateDir + "/bans/"
	}
	return disk.StateDir + "/blocks/"
}

func (entry DenyEntry) key() string { return denyPrefix(entry.IsBan) + blob.Hash(entry.ID).String() }

func parseDenyKey(key string) (entry DenyEntry, ok bool) {
	entry.IsBan = strings.HasPrefix(key, denyPrefix(true))
	entry.ID, ok = hex32.ParseLower(strings.TrimPrefix(key, denyPrefix(entry.IsBan)))
	return entry, ok && entry.key() == key
}

// DenyObject is a bar's object.
type DenyObject struct {
	blob.StoredDecision
	Discard bool `json:"discard,omitempty"`
	// Quarantined says that the blob was in the bucket, where it stays.
	Quarantined bool `json:"quarantined,omitempty"`
}

// denylist is this node's copy of the bucket's bars.
type denylist struct {
	// changeMu is held from asking the bucket until its answer is applied, so that no older answer follows a newer.
	changeMu sync.Mutex
	// active is copied for each change, since every request reads it.
	active atomic.Pointer[map[DenyEntry]bool]
	// needsReload is set by a change that failed, since a node does not read its own entries in the journal.
	needsReload atomic.Bool

	objectsMu sync.Mutex // guards notes
	// objects spares a list of the bars a request for each. Its keys are a bar's key and ETag.
	objects map[string]DenyObject
}

func (s *denylist) load(c index.Catalog) error {
	active := map[DenyEntry]bool{}
	c.EachDenyKey(func(key string) {
		if entry, ok := parseDenyKey(key); ok {
			active[entry] = true
		}
	})
	s.active.Store(&active)
	return nil
}

// Denies may be asked of a store with no bucket.
func (n *Node) Denies(entry DenyEntry) bool { return (*n.denylist.active.Load())[entry] }

func (n *Node) reloadDenylist(ctx context.Context) error {
	n.denylist.changeMu.Lock()
	defer n.denylist.changeMu.Unlock()
	active := map[DenyEntry]bool{}
	for entry := range *n.denylist.active.Load() {
		active[entry] = false
	}
	for _, isBan := range []bool{false, true} {
		entries, err := n.bucket.ListAll(ctx, denyPrefix(isBan))
		if err != nil {
			return err
		}
		for _, entry := range entries {
			if denied, ok := parseDenyKey(entry.Key); ok {
				active[denied] = true
			}
		}
	}
	return n.applyDenyEntries(ctx, active)
}

// recheckDenyEntries lists, since a proxy's 404 for a GET would pass for a bar that was lifted.
func (n *Node) recheckDenyEntries(ctx context.Context, entries ...DenyEntry) error {
	if len(entries) == 0 {
		return nil
	}
	n.denylist.changeMu.Lock()
	defer n.denylist.changeMu.Unlock()
	present, err := parallelMap(ctx, entries, n.isInBucket)
	if err != nil {
		return err
	}
	active := map[DenyEntry]bool{}
	for i, entry := range entries {
		active[entry] = present[i]
	}
	return n.applyDenyEntries(ctx, active)
}

func (n *Node) isInBucket(ctx context.Context, entry DenyEntry) (bool, error) {
	page, err := n.bucket.List(ctx, entry.key(), "")
	return len(page) > 0 && page[0].Key == entry.key(), err
}

// applyDenyEntries is told whether each is in force. The caller holds changing.
func (n *Node) applyDenyEntries(ctx context.Context, active map[DenyEntry]bool) error {
	before := *n.denylist.active.Load()
	inForce, lifted := maps.Clone(before), []DenyEntry(nil)
	for entry, holds := range active {
		if holds {
			inForce[entry] = true
		} else if delete(inForce, entry); before[entry] {
			lifted = append(lifted, entry)
		}
	}
	n.denylist.active.Store(&inForce)
	err := n.store.Update(func(tx Tx) (err error) {
		for _, changed := range slices.SortedFunc(maps.Keys(active), func(a, b DenyEntry) int { return bytes.Compare(a.ID[:], b.ID[:]) }) {
			err = errors.Join(err, n.saveDenyEntry(tx, changed, active[changed]))
		}
		return err
	})
	for _, entry := range lifted {
		err = errors.Join(err, n.afterUndeny(ctx, entry))
	}
	return err
}

func (n *Node) saveDenyEntry(tx Tx, changed DenyEntry, holds bool) error {
	c, key := tx.Catalog(), changed.key()
	switch {
	case c.HasDenyKey(key) == holds:
		return nil
	case !holds:
		tx.MarkDirty(c.DeleteDenyKey(key))
		return nil
	}
	if tx.MarkDirty(c.PutDenyKey(key)); changed.IsBan {
		return nil
	}
	old, err := c.Record(changed.ID)
	if err != nil || old == nil {
		return cmp.Or(err, tx.DropCopy(changed.ID))
	}
	n.gcQueue.add(changed.ID) // it may have been uploaded just after the block removed it
	tx.MarkDirty(saveInCatalog(tx, old, nil))
	return nil
}

// afterUndeny also lifts the bar that this folder had from before the bucket.
func (n *Node) afterUndeny(ctx context.Context, entry DenyEntry) (err error) {
	if entry.IsBan {
		return n.store.LiftLocal(entry)
	}
	defer n.queueGCOnFailure(entry.ID, &err)
	if err := n.store.LiftLocal(entry); err != nil {
		return err
	}
	snap, err := n.takeSnapshot(ctx, entry.ID)
	if err != nil {
		return err
	}
	return n.applySnapshots(ctx, snap)
}

func (n *Node) Deny(ctx context.Context, entry DenyEntry, object DenyObject) error {
	text, err := json.Marshal(object)
	if err != nil {
		return err
	}
	return n.announceDenyEntry(ctx, entry, n.bucket.Write(ctx, entry.key(), append(text, '\n')))
}

// Undeny returns ErrNotBarred if the bucket has no such bar.
func (n *Node) Undeny(ctx context.Context, entry DenyEntry) error {
	held, err := n.isInBucket(ctx, entry)
	switch {
	case err != nil:
		return err
	case !held && !n.Denies(entry):
		return blob.ErrNotBarred
	}
	_, err = n.bucket.Delete(ctx, entry.key())
	return n.announceDenyEntry(ctx, entry, err)
}

// announceDenyEntry has the others look even after a change that failed, since it may have been made.
func (n *Node) announceDenyEntry(ctx context.Context, entry DenyEntry, failure error) error {
	published := n.publish(journalChange{DenyKey: entry.key()})
	if failure == nil {
		failure = n.recheckDenyEntries(ctx, entry)
	}
	if failure != nil {
		n.denylist.needsReload.Store(true)
		return failure
	}
	return published.Wait(ctx)
}

func (n *Node) reloadDenylistIfNeeded(ctx context.Context) (err error) {
	if n.denylist.needsReload.Swap(false) {
		if err = n.reloadDenylist(ctx); err != nil {
			n.denylist.needsReload.Store(true)
		}
	}
	return err
}

// Block leaves the blob where it is, unless it is to be discarded.
func (n *Node) Block(ctx context.Context, h blob.Hash, d blob.Decision, discard bool) (quarantined bool, err error) {
	snap, err := n.takeSnapshot(ctx, h)
	if err != nil {
		return false, err
	}
	quarantined = snap.record() != nil && !discard
	if err = n.Deny(ctx, DenyEntry{ID: h}, DenyObject{StoredDecision: blob.NewStoredDecision(d), Discard: discard, Quarantined: quarantined}); err == nil && discard {
		err = n.snapshotAndCollect(ctx, h)
	}
	return quarantined, err
}

// readDenyObject gives the zero note for one that is gone or cannot be decoded.
func (n *Node) readDenyObject(ctx context.Context, key string) (object DenyObject, err error) {
	text, err := n.bucket.Read(ctx, key, maxJSONBytes)
	if errors.Is(err, s3.ErrAbsent) || err == nil && json.Unmarshal(text, &object) != nil {
		return DenyObject{}, nil
	}
	return object, err
}

func (n *Node) isDiscarded(ctx context.Context, h blob.Hash) (bool, error) {
	object, err := n.readDenyObject(ctx, DenyEntry{ID: h}.key())
	return object.Discard, err
}

// ListDenylist returns the notes of all blocks or all bans. It may be asked of a store with no bucket.
func (n *Node) ListDenylist(ctx context.Context, isBan bool) (map[[32]byte]DenyObject, error) {
	listed := map[[32]byte]DenyObject{}
	prefix := denyPrefix(isBan)
	entries, err := n.bucket.ListAll(ctx, prefix)
	if err != nil {
		return nil, err
	}
	n.denylist.objectsMu.Lock()
	defer n.denylist.objectsMu.Unlock()
	objects, err := parallelMap(ctx, entries, func(ctx context.Context, entry s3.Object) (DenyObject, error) {
		if object, known := n.denylist.objects[entry.Key+entry.ETag]; known && entry.ETag != "" {
			return object, nil
		}
		return n.readDenyObject(ctx, entry.Key)
	})
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(n.denylist.objects, func(key string, _ DenyObject) bool { return strings.HasPrefix(key, prefix) })
	for i, entry := range entries {
		if denied, ok := parseDenyKey(entry.Key); ok {
			listed[denied.ID], n.denylist.objects[entry.Key+entry.ETag] = objects[i], objects[i]
		}
	}
	return listed, nil
}
