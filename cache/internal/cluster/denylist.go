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

// maxJSONBytes bounds how much is read of the format object, or of a block's or ban's
// object.
const maxJSONBytes = 64 << 10

// DenyEntry names a block on a hash or a ban on a key. It is in force while an object with
// its key is in the bucket, whatever that object holds.
type DenyEntry struct {
	IsBan bool
	// ID is the blocked hash or the banned key.
	ID [32]byte
}

// denyPrefix returns the prefix of the object keys of all bans, or of all blocks.
func denyPrefix(isBan bool) string {
	if isBan {
		return disk.StateDir + "/bans/"
	}
	return disk.StateDir + "/blocks/"
}

// key returns the key of the entry's object in the bucket.
func (entry DenyEntry) key() string { return denyPrefix(entry.IsBan) + blob.Hash(entry.ID).String() }

// parseDenyKey is the reverse of DenyEntry.key. It returns false for any other key.
func parseDenyKey(key string) (entry DenyEntry, ok bool) {
	entry.IsBan = strings.HasPrefix(key, denyPrefix(true))
	entry.ID, ok = hex32.ParseLower(strings.TrimPrefix(key, denyPrefix(entry.IsBan)))
	return entry, ok && entry.key() == key
}

// DenyObject is the JSON in the object of a block or a ban.
type DenyObject struct {
	blob.StoredDecision
	// Discard says that the blocked blob is to be deleted from the bucket.
	Discard bool `json:"discard,omitempty"`
	// Quarantined says that the blocked blob was in the bucket, where it stays.
	Quarantined bool `json:"quarantined,omitempty"`
}

// denylist is this node's copy, in memory, of the bucket's blocks and bans.
type denylist struct {
	// changeMu is held from asking the bucket until its answer is applied, so that an older
	// answer never overwrites a newer one.
	changeMu sync.Mutex
	// active is the set of entries in force. It is copied for each change, since every request
	// reads it.
	active atomic.Pointer[map[DenyEntry]bool]
	// needsReload is set when a change failed and may have been made all the same. The journal
	// would not tell this node, which skips its own entries.
	needsReload atomic.Bool

	objectsMu sync.Mutex // guards objects
	// objects caches the entries' objects by key and ETag, so that ListDenylist needs no
	// request for each.
	objects map[string]DenyObject
}

// load sets the entries in force from the catalog, so that they hold even if the bucket is
// down.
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

// Denies reports whether a block or ban is in force in the bucket, as far as this node
// knows. It takes no lock and sends no request.
func (n *Node) Denies(entry DenyEntry) bool { return (*n.denylist.active.Load())[entry] }

// reloadDenylist lists all the bucket's blocks and bans, and makes this node's copy match.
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

// recheckDenyEntries asks the bucket whether each of these entries is in force, and updates
// this node's copy.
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

// isInBucket asks the bucket whether an entry's object exists. It asks by a listing, since
// a proxy's 404 for a GET would pass for an entry that was lifted.
func (n *Node) isInBucket(ctx context.Context, entry DenyEntry) (bool, error) {
	page, err := n.bucket.List(ctx, entry.key(), "")
	return len(page) > 0 && page[0].Key == entry.key(), err
}

// applyDenyEntries records, in memory and in the catalog, whether each entry in active is
// in force, and runs afterUndeny for those that were lifted. The caller holds
// denylist.changeMu.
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

// saveDenyEntry records in the catalog whether an entry is in force. A new block also
// removes the blob's record from the catalog, and the local copy.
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
	old, err := c.AnyRecord(changed.ID)
	if err != nil || old == nil {
		return cmp.Or(err, tx.DropCopy(changed.ID))
	}
	n.gcQueue.add(changed.ID) // it may have been uploaded just after the block removed it
	tx.MarkDirty(saveInCatalog(tx, old, nil))
	return nil
}

// afterUndeny follows up an entry that was lifted in the bucket. It lifts the folder's own
// block or ban too, and puts an unblocked blob back in the catalog.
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

// Deny writes a block or ban to the bucket. It returns once the entry is in force on this
// node and is in the journal.
func (n *Node) Deny(ctx context.Context, entry DenyEntry, object DenyObject) error {
	text, err := json.Marshal(object)
	if err != nil {
		return err
	}
	return n.announceDenyEntry(ctx, entry, n.bucket.Write(ctx, entry.key(), append(text, '\n')))
}

// Undeny lifts a block or ban in the bucket, or returns ErrNotBarred if there is none.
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

// announceDenyEntry tells the other nodes to recheck an entry, and rechecks it here.
// failure is the error of the change, and is returned. The others are told even then, since
// a change that failed may have been made.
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

// reloadDenylistIfNeeded reloads the denylist if a failed change has left it in doubt.
func (n *Node) reloadDenylistIfNeeded(ctx context.Context) (err error) {
	if n.denylist.needsReload.Swap(false) {
		if err = n.reloadDenylist(ctx); err != nil {
			n.denylist.needsReload.Store(true)
		}
	}
	return err
}

// Block blocks a hash in the bucket, and reports whether the blob stays there in
// quarantine. With discard, the blob is deleted instead.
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

// readDenyObject reads the object of a block or ban. It returns the zero value for one that
// is gone or cannot be decoded.
func (n *Node) readDenyObject(ctx context.Context, key string) (object DenyObject, err error) {
	text, err := n.bucket.Read(ctx, key, maxJSONBytes)
	if errors.Is(err, s3.ErrNotFound) || err == nil && json.Unmarshal(text, &object) != nil {
		return DenyObject{}, nil
	}
	return object, err
}

// isDiscarded asks the bucket whether a hash is blocked with the order to delete its blob.
func (n *Node) isDiscarded(ctx context.Context, h blob.Hash) (bool, error) {
	object, err := n.readDenyObject(ctx, DenyEntry{ID: h}.key())
	return object.Discard, err
}

// ListDenylist lists the bucket's bans if isBan is set, and otherwise its blocks. The
// result is keyed by DenyEntry.ID.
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
