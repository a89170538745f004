package cluster

import (
	"context"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/limit"
)

// A blob in the trash keeps its object and its claims, and has a trashMarker beside them. Deleting
// the marker brings it back as it was.

// maxLookedAtPerStep bounds the blobs in the trash that one read of the catalog considers.
const maxLookedAtPerStep = 16 << 10

// limitChange is the node's progress in applying a start's limits. After Start, only TrimWorker
// uses it.
type limitChange struct {
	// recorded is set once the node's limits are in the bucket.
	recorded bool
	// justTrashed is set if blobs have gone to the trash since the limits were last read.
	justTrashed bool
	// restoreDue is set while the trash may hold blobs that a looser limit has room for. Only a pass
	// after a full scan clears it, since the journal lacks a marker whose node died before telling.
	restoreDue bool
	// pass is nil unless the trash is being looked through.
	pass *restorePass
	// roomsCounted is set once the private links that the bucket had at the start have been counted.
	roomsCounted bool
	// warned is when the node last logged what tightened limits had removed, if anything.
	warned time.Time
	// announced is when the node told the others of the tightening that it is about to end, or zero.
	announced time.Time
	// trashSeen is the trash's usage when warnOfRoom last looked through it, and trashSeenAt that time.
	trashSeen   blob.Usage
	trashSeenAt time.Time
}

// restorePass is one walk through the trash, from the blob that went there last to the first.
type restorePass struct {
	// at is the last position in TableTrash that has been covered.
	at        index.Position
	afterScan bool
	restored  blob.Usage
}

// warnOfTightening logs what tightened limits have removed. While there is more to remove, or nodes
// may disagree on the limits, it does so once a minute.
func (n *Node) warnOfTightening(p *policy, more bool) {
	now := n.options.Now()
	disagree := !n.change.announced.IsZero() || len(p.records) > 0 && p.records[0].number == stillRunning
	if !more && !disagree || now.Sub(n.change.warned).Abs() >= time.Minute {
		n.report.Warn(p.trashTime)
		n.change.warned = now
	}
}

// warnOfRoom warns if another node's tighter limits have filled the trash with blobs that this
// node's have room for. It looks when the trash has changed, and at most once a minute.
func (n *Node) warnOfRoom(p *policy) error {
	c, now := &n.change, n.options.Now()
	if !p.AllowsMoreThan(p.last().Applied) || now.Sub(c.trashSeenAt).Abs() < time.Minute {
		return nil
	}
	totals, err := n.Totals()
	if err != nil || totals.Trash == c.trashSeen {
		return err
	}
	c.trashSeen, c.trashSeenAt = totals.Trash, now
	fitting, _, _, err := n.chooseToRestore(p, index.End)
	if len(fitting) > 0 {
		limit.WithUsage(n.options.Log.Warn(), totals.Trash).Msgf(
			"another node has started with tighter limits, and the trash has %s; to bring back those that this node's limits have room for, restart this node", limit.Uploads(totals.Trash))
	}
	return err
}

// areRoomsCounted reports whether the trim has run with the bucket's private links counted, and has
// them counted if not. Their holder comes only once the store is open, and until then the blobs seem
// to have more room than they do.
func (n *Node) areRoomsCounted(ctx context.Context) (bool, error) {
	if n.change.roomsCounted {
		return true, nil
	}
	page, err := n.bucket.List(ctx, sharesPrefix, "")
	if err != nil {
		return false, err
	}
	if len(page) == 0 {
		n.change.roomsCounted = true
		return true, nil
	}
	counted, err := n.store.CountRooms(ctx)
	if counted && err == nil {
		n.change.roomsCounted = true
		n.TrimWorker.Trigger()
	}
	return false, err
}

// finishChange does one step of what is left of a change of limits after the trim's removals. It
// brings blobs back from the trash, and then ends the change. scanned says that this process had
// listed the bucket before those removals, and allRemoved that none of them failed. Without both, a
// blob may still be over the limits, so the change stays open.
func (n *Node) finishChange(ctx context.Context, p *policy, scanned, allRemoved bool) error {
	c := &n.change
	if !c.restoreDue && !p.isChanging() {
		return nil
	}
	if totals, err := n.Totals(); err != nil || !totals.Complete {
		return err
	}
	if p.Bytes > 0 {
		if counted, err := n.areRoomsCounted(ctx); !counted {
			return err
		}
	}
	if c.restoreDue {
		if err := n.restoreSome(ctx, p, scanned); err != nil {
			return err
		}
		// Unlisted keys' blobs may have to make room, which they must do before the change ends.
		if totals, err := n.Totals(); err != nil || n.overLimit(p, totals) {
			if allRemoved {
				n.TrimWorker.Trigger()
			}
			return err
		}
	}
	if c.restoreDue || !scanned || !allRemoved || !p.isChanging() {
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
	c.pass.at = reached
	if more {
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
			at, more = c.LastBefore(index.TableTrash, reached)
			if !more {
				break
			}
			trashed, err := c.RecordAt(index.TableTrash, at)
			if err != nil {
				return err
			}
			with := totals
			with.Add(trashed.WithState(blob.Held, 0), +1)
			reached = at
			needed := with.All()
			if p.isLoosened() && with.Listed() != totals.Listed() {
				needed = with.Listed() // the trim moves unlisted keys' blobs out of a listed key's way
			}
			if !trashed.Expired(now, p.Age) && n.hasRoomFor(p, needed) {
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
// upload's claim is later than held.Stored, and makes the marker void. The marker replaces any
// that a clock far ahead has dated.
func (n *Node) moveToTrash(ctx context.Context, held *blob.Record, since int64) (err error) {
	defer n.queueGCOnFailure(held.Hash, &err)
	if err := n.bucket.Write(ctx, metadataDir(held.Hash)+trashMarker{since, held.Stored}.name(), nil); err != nil {
		return err
	}
	snap, err := n.takeSnapshot(ctx, held.Hash)
	if err == nil {
		misdated := slices.DeleteFunc(slices.Clone(snap.trashMarkers), func(m trashMarker) bool { return !isFarAhead(m.since, max(since, n.latestNow())) })
		err = n.deleteTrashMarkers(ctx, snap, append(misdated, snap.voidTrashMarkers()...))
	}
	if err != nil {
		return err
	}
	return n.announce(ctx, snap)
}

// latestNow returns the time in Unix nanoseconds by the node's clock or the bucket's, whichever is later.
func (n *Node) latestNow() int64 { return max(n.options.Now().UnixNano(), n.bucket.Now().UnixNano()) }

// isFarAhead reports whether a time is so far after now that it came from a wrong clock.
func isFarAhead(at, now int64) bool { return at > now+int64(blob.MaxClockAhead) }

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

// isTightened reports whether a setting removes a blob from a queue only because of a change of
// limits: it is tighter than before, or listed keys' blobs are coming back in place of unlisted ones.
func (p *policy) isTightened(setting limit.Setting, queue string, r *blob.Record, now time.Time) bool {
	if setting == limit.FileAge {
		return !r.Expired(now, p.before.Age)
	}
	return setting == limit.BucketSize && (limit.IsTighter(p.Bytes, p.before.Bytes) || queue == index.TableUnlisted && p.isLoosened())
}
