package cluster

import (
	"context"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/limit"
	"github.com/drupe-cache/drupe/internal/pause"
)

// A blob in the trash keeps its object and its claims, and has a trashMarker beside them. Deleting
// the marker brings it back as it was.

const (
	// maxLookedAtPerStep bounds the blobs in the trash that one read of the catalog considers.
	maxLookedAtPerStep = 16 << 10
	// roomsWait is how long awaitRooms waits for the count of private links to begin.
	roomsWait = 2 * time.Second
)

// limitChange is the node's progress in applying a start's limits. After Start, only TrimWorker
// uses it.
type limitChange struct {
	// recorded is set once the node's limits are in the bucket.
	recorded bool
	// justTrashed is set if blobs have gone to the trash since the limits were last read.
	justTrashed bool
	// restoreDue is set until the trash has been looked through after a full scan. Only that finds a
	// marker whose node died before it wrote the journal.
	restoreDue bool
	// pass is nil unless the trash is being looked through.
	pass *restorePass
	// roomsCounted is set once the private links that the bucket had at the start have been counted.
	roomsCounted bool
	// warned is when the node last logged what tightened limits had removed, if anything.
	warned time.Time
}

// restorePass is one walk through the trash, from the blob that went there last to the first.
type restorePass struct {
	// at is the last position in TableTrash that has been covered.
	at        index.Position
	afterScan bool
	restored  blob.Usage
}

// warnOfTightening logs what tightened limits have removed. While there is more to remove, or nodes
// disagree on the limits, it does so once a minute.
func (n *Node) warnOfTightening(p *policy, more bool) {
	now, disagree := n.options.Now(), len(p.records) > 0 && p.records[0].number == stillRunning
	if !more && !disagree || now.Sub(n.change.warned).Abs() >= time.Minute {
		n.report.Warn(p.trashTime)
		n.change.warned = now
	}
}

// awaitRooms gives the holder of the private links time to count them, and reports whether the
// bucket has any. They are counted only once the store is open, and until then the blobs seem to
// have more room than they do.
func (n *Node) awaitRooms(ctx context.Context) (waited bool, err error) {
	page, err := n.bucket.List(ctx, sharesPrefix, "")
	if err != nil || len(page) == 0 {
		return false, err
	}
	if err := pause.For(ctx, roomsWait); err != nil {
		return false, err
	}
	return true, n.store.RecountRooms(ctx)
}

// finishChange does one step of what is left of a change of limits once no blob is over them. It
// brings blobs back from the trash, and then ends the change. It ends the change only if scanned
// is set, which says that no blob can have been missed, since this process has listed the bucket.
func (n *Node) finishChange(ctx context.Context, p *policy, scanned bool) error {
	c := &n.change
	if !c.restoreDue && !p.isChanging() {
		return nil
	}
	if totals, err := n.Totals(); err != nil || !totals.Complete {
		return err
	}
	if p.Bytes > 0 && !c.roomsCounted {
		waited, err := n.awaitRooms(ctx)
		if c.roomsCounted = err == nil; waited {
			n.TrimWorker.Trigger()
		}
		if err != nil || waited {
			return err
		}
	}
	if c.restoreDue {
		if err := n.restoreSome(ctx, p, scanned); err != nil {
			return err
		}
	}
	if c.restoreDue || !scanned || !p.isChanging() {
		return nil
	}
	return n.forgetEarlierLimits(ctx, p)
}

// restoreSome goes one step further through the trash, and brings back the blobs that fit.
func (n *Node) restoreSome(ctx context.Context, p *policy, scanned bool) error {
	c := &n.change
	if c.pass == nil {
		c.pass = &restorePass{at: index.End, afterScan: scanned}
	}
	fitting, reached, more, err := n.chooseToRestore(p, c.pass.at)
	if err != nil {
		return err
	}
	restored, err := parallelMap(ctx, fitting, n.restore)
	for _, usage := range restored {
		c.pass.restored = blob.AddUsage(c.pass.restored, usage)
	}
	if err != nil {
		return err
	}
	if c.pass.at = reached; more {
		n.TrimWorker.Trigger()
		return nil
	}
	var left index.Totals
	if c.pass.afterScan {
		c.restoreDue = false
		left, err = n.Totals()
	} else if scanned {
		n.TrimWorker.Trigger()
	}
	n.report.Restored(c.pass.restored, left.Trash)
	c.pass = nil
	return err
}

// chooseToRestore returns up to victimsPerStep trashed blobs that the limits have room for, from
// before a position in TableTrash, the position that it has reached, and whether there may be more.
// Blobs go to the trash in the order of eviction, so walking backwards brings back first those that
// would be evicted last.
func (n *Node) chooseToRestore(p *policy, from index.Position) (fitting []blob.Hash, reached index.Position, more bool, err error) {
	now := n.options.Now()
	err = n.View(func(c index.Catalog) error {
		fitting, reached = nil, from
		totals, err := c.Totals()
		for looked := 0; err == nil && looked < maxLookedAtPerStep && len(fitting) < victimsPerStep; looked++ {
			var at index.Position
			if at, more = c.LastBefore(index.TableTrash, reached); !more {
				break
			}
			trashed, err := c.RecordAt(index.TableTrash, at)
			if err != nil {
				return err
			}
			with := totals
			with.Add(trashed.WithState(blob.Held, 0), +1)
			if reached = at; !trashed.Expired(now, p.Age) && !n.overLimit(p, with) {
				fitting, totals = append(fitting, at.Hash), with
			}
		}
		return err
	})
	return fitting, reached, more, err
}

// restore brings a blob back from the trash, unless it has been deleted or blocked. It returns the
// blob's usage if it did.
func (n *Node) restore(ctx context.Context, h blob.Hash) (restored blob.Usage, err error) {
	defer n.queueGCOnFailure(h, &err)
	snap, err := n.takeSnapshot(ctx, h)
	if err != nil {
		return restored, err
	}
	held := snap.record()
	if !isTrashed(held) || n.store.Blocked(h) {
		return restored, n.announceIfChanged(ctx, snap)
	}
	if err := n.deleteTrashMarkers(ctx, snap, snap.trashMarkers); err != nil {
		return restored, err
	}
	if snap, err = n.takeSnapshot(ctx, h); err != nil {
		return restored, err
	}
	return blob.Usage{Bytes: held.Files[0].Size, Files: 1}, n.announce(ctx, snap)
}

// moveToTrash puts a blob in the trash, and announces that. If an upload of it overlaps, the
// upload's claim is later than held.Stored, and makes the marker void.
func (n *Node) moveToTrash(ctx context.Context, held *blob.Record, since int64) (err error) {
	defer n.queueGCOnFailure(held.Hash, &err)
	if err := n.bucket.Write(ctx, metadataDir(held.Hash)+trashMarker{since, held.Stored}.name(), nil); err != nil {
		return err
	}
	snap, err := n.takeSnapshot(ctx, held.Hash)
	if err == nil {
		err = n.deleteTrashMarkers(ctx, snap, snap.voidTrashMarkers())
	}
	if err != nil {
		return err
	}
	return n.announce(ctx, snap)
}

// isTrashed reports whether r, which may be nil, is the record of a blob in the trash.
func isTrashed(r *blob.Record) bool { return r != nil && r.State == blob.Trashed }

// voidTrashMarkers returns the trash markers of a blob that is gone, or has been uploaded again.
func (snap *snapshot) voidTrashMarkers() []trashMarker {
	if len(snap.trashMarkers) == 0 {
		return nil
	}
	held := snap.record()
	return slices.DeleteFunc(slices.Clone(snap.trashMarkers), func(m trashMarker) bool { return held != nil && m.covers(held) })
}

// deleteTrashMarkers deletes trash markers from the bucket and from snap.
func (n *Node) deleteTrashMarkers(ctx context.Context, snap *snapshot, markers []trashMarker) error {
	for _, m := range slices.Clone(markers) {
		if _, err := n.bucket.Delete(ctx, metadataDir(snap.hash)+m.name()); err != nil {
			return err
		}
		snap.trashMarkers = slices.DeleteFunc(snap.trashMarkers, func(other trashMarker) bool { return other == m })
		snap.began.Latest = n.bucket.Now().UnixNano()
	}
	return nil
}

// isGone reports whether a blob has expired for good, so that no looser limit can bring it back.
// For one that only the node's age limit hides, it asks the bucket whether that limit is new.
func (n *Node) isGone(ctx context.Context, held *blob.Record) (bool, error) {
	now := n.options.Now()
	if expired := held.Expired(now, 0); expired || isTrashed(held) || !held.Expired(now, n.options.MaxAge) {
		return expired, nil
	}
	p, err := n.readPolicy(ctx)
	return held.Expired(now, p.loosest(p.before).Age), err
}

// isTightened reports whether a setting removes a blob only because it is tighter than before.
func (p *policy) isTightened(setting limit.Setting, r *blob.Record, now time.Time) bool {
	if setting == limit.FileAge {
		return !r.Expired(now, p.before.Age)
	}
	return setting == limit.BucketSize && limit.IsTighter(p.Bytes, p.before.Bytes)
}
