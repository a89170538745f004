package cache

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

// denyEntry is a block or a ban in the bucket. Its object's name alone puts it in force.
type denyEntry struct {
	isBan bool
	id    [32]byte
}

func denyPrefix(isBan bool) string {
	if isBan {
		return disk.StateDir + "/bans/"
	}
	return disk.StateDir + "/blocks/"
}

func (entry denyEntry) key() string { return denyPrefix(entry.isBan) + Hash(entry.id).String() }

func parseDenyKey(key string) (entry denyEntry, ok bool) {
	entry.isBan = strings.HasPrefix(key, denyPrefix(true))
	entry.id, ok = hex32.ParseLower(strings.TrimPrefix(key, denyPrefix(entry.isBan)))
	return entry, ok && entry.key() == key
}

// denyObject is a bar's object.
type denyObject struct {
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
	active atomic.Pointer[map[denyEntry]bool]
	// needsReload is set by a change that failed, since a node does not read its own entries in the journal.
	needsReload atomic.Bool

	objectsMu sync.Mutex // guards notes
	// objects spares a list of the bars a request for each. Its keys are a bar's key and ETag.
	objects map[string]denyObject
}

func (s *denylist) load(c index.Catalog) error {
	active := map[denyEntry]bool{}
	c.EachDenyKey(func(key string) {
		if entry, ok := parseDenyKey(key); ok {
			active[entry] = true
		}
	})
	s.active.Store(&active)
	return nil
}

// denies may be asked of a store with no bucket.
func (r *remote) denies(entry denyEntry) bool { return r != nil && (*r.denylist.active.Load())[entry] }

func (r *remote) reloadDenylist(ctx context.Context) error {
	r.denylist.changeMu.Lock()
	defer r.denylist.changeMu.Unlock()
	active := map[denyEntry]bool{}
	for entry := range *r.denylist.active.Load() {
		active[entry] = false
	}
	for _, isBan := range []bool{false, true} {
		entries, err := r.bucket.ListAll(ctx, denyPrefix(isBan))
		if err != nil {
			return err
		}
		for _, entry := range entries {
			if denied, ok := parseDenyKey(entry.Key); ok {
				active[denied] = true
			}
		}
	}
	return r.applyDenyEntries(ctx, active)
}

// recheckDenyEntries lists, since a proxy's 404 for a GET would pass for a bar that was lifted.
func (r *remote) recheckDenyEntries(ctx context.Context, entries ...denyEntry) error {
	if len(entries) == 0 {
		return nil
	}
	r.denylist.changeMu.Lock()
	defer r.denylist.changeMu.Unlock()
	present, err := parallelMap(ctx, entries, r.isInBucket)
	if err != nil {
		return err
	}
	active := map[denyEntry]bool{}
	for i, entry := range entries {
		active[entry] = present[i]
	}
	return r.applyDenyEntries(ctx, active)
}

func (r *remote) isInBucket(ctx context.Context, entry denyEntry) (bool, error) {
	page, err := r.bucket.List(ctx, entry.key(), "")
	return len(page) > 0 && page[0].Key == entry.key(), err
}

// applyDenyEntries is told whether each is in force. The caller holds changing.
func (r *remote) applyDenyEntries(ctx context.Context, active map[denyEntry]bool) error {
	before := *r.denylist.active.Load()
	inForce, lifted := maps.Clone(before), []denyEntry(nil)
	for entry, holds := range active {
		if holds {
			inForce[entry] = true
		} else if delete(inForce, entry); before[entry] {
			lifted = append(lifted, entry)
		}
	}
	r.denylist.active.Store(&inForce)
	err := r.store.update(func(b *batch) (err error) {
		for _, changed := range slices.SortedFunc(maps.Keys(active), func(a, entry denyEntry) int { return bytes.Compare(a.id[:], entry.id[:]) }) {
			err = errors.Join(err, b.saveDenyEntry(changed, active[changed]))
		}
		return err
	})
	for _, entry := range lifted {
		err = errors.Join(err, r.afterUndeny(ctx, entry))
	}
	return err
}

func (b *batch) saveDenyEntry(changed denyEntry, holds bool) error {
	c, key := b.Catalog(), changed.key()
	switch {
	case c.HasDenyKey(key) == holds:
		return nil
	case !holds:
		b.markDirty(c.DeleteDenyKey(key))
		return nil
	}
	if b.markDirty(c.PutDenyKey(key)); changed.isBan {
		return nil
	}
	old, err := c.Record(changed.id)
	if err != nil || old == nil {
		return cmp.Or(err, b.dropCopy(changed.id))
	}
	b.store.remote.gcQueue.add(changed.id) // it may have been uploaded just after the block removed it
	b.markDirty(b.saveInCatalog(old, nil))
	return nil
}

// afterUndeny also lifts the bar that this folder had from before the bucket.
func (r *remote) afterUndeny(ctx context.Context, entry denyEntry) (err error) {
	if entry.isBan {
		if r.store.bans.Has(entry.id) {
			err = r.store.bans.Delete(entry.id)
		}
		return err
	}
	defer r.queueGCOnFailure(entry.id, &err)
	if r.store.blocks.Has(entry.id) {
		if _, err := r.store.unblockLocal(entry.id); err != nil {
			return err
		}
	}
	snap, err := r.takeSnapshot(ctx, entry.id)
	if err != nil {
		return err
	}
	return r.applySnapshots(ctx, snap)
}

func (r *remote) deny(ctx context.Context, entry denyEntry, object denyObject) error {
	text, err := json.Marshal(object)
	if err != nil {
		return err
	}
	return r.announceDenyEntry(ctx, entry, r.bucket.Write(ctx, entry.key(), append(text, '\n')))
}

// undeny returns ErrNotBarred if the bucket has no such bar.
func (r *remote) undeny(ctx context.Context, entry denyEntry) error {
	held, err := r.isInBucket(ctx, entry)
	switch {
	case err != nil:
		return err
	case !held && !r.denies(entry):
		return ErrNotBarred
	}
	_, err = r.bucket.Delete(ctx, entry.key())
	return r.announceDenyEntry(ctx, entry, err)
}

// announceDenyEntry has the others look even after a change that failed, since it may have been made.
func (r *remote) announceDenyEntry(ctx context.Context, entry denyEntry, failure error) error {
	published := r.publish(journalChange{DenyKey: entry.key()})
	if failure == nil {
		failure = r.recheckDenyEntries(ctx, entry)
	}
	if failure != nil {
		r.denylist.needsReload.Store(true)
		return failure
	}
	return published.wait(ctx)
}

func (r *remote) reloadDenylistIfNeeded(ctx context.Context) (err error) {
	if r.denylist.needsReload.Swap(false) {
		if err = r.reloadDenylist(ctx); err != nil {
			r.denylist.needsReload.Store(true)
		}
	}
	return err
}

// block leaves the blob where it is, unless it is to be discarded.
func (r *remote) block(h Hash, d Decision, discard bool) (quarantined bool, err error) {
	ctx := r.store.closing
	snap, err := r.takeSnapshot(ctx, h)
	if err != nil {
		return false, err
	}
	quarantined = snap.record() != nil && !discard
	if err = r.deny(ctx, denyEntry{id: h}, denyObject{blob.NewStoredDecision(d), discard, quarantined}); err == nil && discard {
		err = r.snapshotAndCollect(ctx, h)
	}
	return quarantined, err
}

// readDenyObject gives the zero note for one that is gone or cannot be decoded.
func (r *remote) readDenyObject(ctx context.Context, key string) (object denyObject, err error) {
	text, err := r.bucket.Read(ctx, key, maxJSONBytes)
	if errors.Is(err, s3.ErrAbsent) || err == nil && json.Unmarshal(text, &object) != nil {
		return denyObject{}, nil
	}
	return object, err
}

func (r *remote) isDiscarded(ctx context.Context, h Hash) (bool, error) {
	object, err := r.readDenyObject(ctx, denyEntry{id: h}.key())
	return object.Discard, err
}

// listDenylist returns the notes of all blocks or all bans. It may be asked of a store with no bucket.
func (r *remote) listDenylist(isBan bool) (map[[32]byte]denyObject, error) {
	listed := map[[32]byte]denyObject{}
	if r == nil {
		return listed, nil
	}
	ctx, prefix := r.store.closing, denyPrefix(isBan)
	entries, err := r.bucket.ListAll(ctx, prefix)
	if err != nil {
		return nil, err
	}
	r.denylist.objectsMu.Lock()
	defer r.denylist.objectsMu.Unlock()
	objects, err := parallelMap(ctx, entries, func(ctx context.Context, entry s3.Object) (denyObject, error) {
		if object, known := r.denylist.objects[entry.Key+entry.ETag]; known && entry.ETag != "" {
			return object, nil
		}
		return r.readDenyObject(ctx, entry.Key)
	})
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(r.denylist.objects, func(key string, _ denyObject) bool { return strings.HasPrefix(key, prefix) })
	for i, entry := range entries {
		if denied, ok := parseDenyKey(entry.Key); ok {
			listed[denied.id], r.denylist.objects[entry.Key+entry.ETag] = objects[i], objects[i]
		}
	}
	return listed, nil
}
