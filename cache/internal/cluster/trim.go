package cluster

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/limit"
)

// victimsPerStep is how many blobs a trim removes before it reads the journal again.
const victimsPerStep = 64

// Victim is a blob that, going by the catalog, should be removed or lose an expired claim.
type Victim struct {
	*blob.Record
	// Limit is the setting that removes the blob, or empty if only a claim has expired. For a blob
	// whose time in the trash is over, it is trashHours.
	Limit limit.Setting

	// tightened is set if Limit removes the blob only because it is tighter than before. trashAt is
	// then the time for its trash marker, or 0 if no trash is kept.
	tightened bool
	trashAt   int64
}

// trashHours is the setting behind Options.TrashTime.
const trashHours limit.Setting = "TRASH_HOURS"

func (v Victim) isForSpace() bool { return v.Limit == limit.BucketSize }

func (v Victim) isForLimit() bool { return v.Limit != "" }

// overLimit reports whether blobs with these totals, together with the space reserved for private
// links, are over the bucket's limit. It is false while the catalog is incomplete.
func (n *Node) overLimit(p *policy, totals index.Totals) bool {
	return totals.Complete && p.Bytes > 0 && totals.All().Bytes > max(p.Bytes-n.store.RoomBytes(), 0)
}

// TrimAndWait has the bucket trimmed until it is within its size limit, and waits for that
// for at most Options.TrimWait. It returns no error, since the upload that calls it is safe
// either way.
func (n *Node) TrimAndWait(ctx context.Context) {
	if n.options.MaxBytes == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, n.options.TrimWait)
	defer cancel()
	for err := n.FollowWorker.Trigger().Wait(ctx); err == nil; err = n.TrimWorker.Trigger().Wait(ctx) {
		if totals, err := n.Totals(); err != nil || !n.overLimit(n.lastPolicy(), totals) {
			return
		}
	}
}

// TrimOnce has one step of trimming run, and waits for it.
func (n *Node) TrimOnce(ctx context.Context) error { return n.TrimWorker.Trigger().Wait(ctx) }

// trim catches up with the journal, removes one step's worth of victims and garbage, and
// triggers another run if there may be more.
//
// Every node trims the bucket. They choose in the same order and from the same journal, so
// at worst they remove the same blob, and never more than is needed.
func (n *Node) trim(ctx context.Context) error {
	defer func() { n.report.Summarize(n.options.Now()) }()
	if err := n.FollowWorker.Trigger().Wait(ctx); err != nil {
		return err
	}
	if err := n.recordLimits(ctx); err != nil {
		return err
	}
	scanned := n.scanned.Load()
	victims, more, err := n.chooseAndConfirm(ctx)
	if err != nil {
		return err
	}
	p := n.lastPolicy()
	for i := range victims {
		if v := &victims[i]; v.tightened && p.trashTime > 0 {
			v.trashAt, n.change.justTrashed = n.tick(n.options.Now()), true
		}
	}
	queued := n.gcQueue.take(victimsPerStep)
	err = cmp.Or(parallelAll(ctx, victims, n.Evict), parallelAll(ctx, queued, n.snapshotAndCollect))
	if err == nil && (more || len(victims) > 0 || len(queued) == victimsPerStep) {
		n.TrimWorker.Trigger()
	}
	if n.warnOfTightening(p, more); more {
		return err
	}
	// A blob that cannot be removed keeps the change open, but must not keep others in the trash.
	return cmp.Or(err, n.finishChange(ctx, p, scanned && err == nil))
}

// chooseAndConfirm returns one step's victims, and whether it has left others out.
//
// Before a limit removes anything, it reads the bucket's limits and counts the rooms again, and
// chooses once more. It keeps a limit's victim only if both choices have it. Another node may have
// loosened a limit and brought blobs back, or given up a room and stored a blob in its place, and
// the catalog may hear of those blobs at any moment.
func (n *Node) chooseAndConfirm(ctx context.Context) (victims []Victim, more bool, err error) {
	p, now := n.lastPolicy(), n.options.Now()
	before, err := n.chooseVictims(p, now)
	limitsMatter := slices.ContainsFunc(before, Victim.isForLimit) || p.isChanging() || n.change.restoreDue || n.change.justTrashed
	if err != nil || !limitsMatter {
		return before, len(before) == victimsPerStep, err
	}
	if slices.ContainsFunc(before, Victim.isForSpace) {
		if err := n.store.RecountRooms(ctx); err != nil {
			return nil, false, err
		}
	}
	if p, err = n.readPolicy(ctx); err != nil {
		return nil, false, err
	}
	n.adoptPolicy(p)
	after, err := n.chooseVictims(p, now)
	victims = slices.DeleteFunc(slices.Clone(after), func(v Victim) bool {
		return v.isForLimit() && !slices.ContainsFunc(before, func(earlier Victim) bool { return earlier.Hash == v.Hash && earlier.Limit == v.Limit })
	})
	return victims, len(victims) < len(after) || len(after) == victimsPerStep, err
}

// chooseVictims returns up to victimsPerStep blobs from the catalog: those with an expired
// claim, then those past the age limit, then the oldest for as long as the bucket would be
// over its size limit, and last those whose time in the trash is over. For size, the blobs that no
// listed owner has claimed go before all others.
func (n *Node) chooseVictims(p *policy, now time.Time) (victims []Victim, err error) {
	leaves := func(v Victim) bool { return v.isForLimit() || v.Expired(now, 0) }
	isOlder := func(at index.Position, age time.Duration) bool { return now.Sub(time.Unix(0, at.Time)) >= age }
	err = n.View(func(c index.Catalog) error {
		victims = nil
		totals, err := c.Totals()
		take := func(table string, setting limit.Setting, isDue func(index.Position) bool) {
			cursor := c.Table(table).Cursor()
			for key, _ := cursor.First(); err == nil && key != nil && len(victims) < victimsPerStep && isDue(index.PositionOfKey(key)); key, _ = cursor.Next() {
				var found *blob.Record
				if found, err = c.RecordAt(table, index.PositionOfKey(key)); err != nil {
					return
				}
				chosen := Victim{Record: found, Limit: setting, tightened: p.isTightened(setting, found, now)}
				switch i := slices.IndexFunc(victims, func(v Victim) bool { return v.Hash == found.Hash }); {
				case i < 0:
					victims = append(victims, chosen)
				case leaves(victims[i]):
					continue
				default:
					victims[i] = chosen
				}
				if leaves(chosen) {
					totals.Add(found, -1)
				}
			}
		}
		take(index.TableExpiry, "", func(at index.Position) bool { return at.Time <= now.Unix() })
		take(index.TableUploads, limit.FileAge, func(at index.Position) bool { return p.Age > 0 && isOlder(at, p.Age) })
		for _, queue := range []string{index.TableUnlisted, index.TableUploads} {
			take(queue, limit.BucketSize, func(index.Position) bool { return n.overLimit(p, totals) })
		}
		take(index.TableTrash, trashHours, func(at index.Position) bool { return !n.change.restoreDue && isOlder(at, p.trashTime) })
		return err
	})
	return victims, err
}

// Evict removes a victim, or its expired claims, if a fresh snapshot still calls for that.
// Since the catalog heard of the blob, it may have been uploaded again, or have entered or left
// the trash.
func (n *Node) Evict(ctx context.Context, chosen Victim) error {
	snap, err := n.takeSnapshot(ctx, chosen.Hash)
	if err != nil {
		return err
	}
	held := snap.record()
	there := held != nil && !n.store.Blocked(snap.hash)
	expired := there && held.Expired(n.options.Now(), 0)
	due := there && !expired && chosen.isForLimit() && held.Stored <= chosen.Stored && held.State == chosen.State && held.Since <= chosen.Since
	switch {
	case due && chosen.trashAt != 0:
		err = n.moveToTrash(ctx, held, chosen.trashAt)
	case due:
		err = n.delete(ctx, snap, snap.claims)
	default:
		if err = n.applyAndPublish(ctx, snap); err == nil {
			err = n.collectGarbage(ctx, snap)
		}
	}
	if err == nil && (due || expired) && !isTrashed(held) {
		n.countEviction(chosen, expired)
	}
	return err
}

// countEviction adds a victim that has left to the node's counts, and to the next line in the log
// unless it has expired.
func (n *Node) countEviction(gone Victim, expired bool) {
	n.options.Log.Debug().Stringer("blob", gone.Hash).Msg("evicted from the bucket")
	one := blob.Usage{Bytes: gone.Files[0].Size, Files: 1}
	switch {
	case expired:
		n.evicted.Add(blob.Evictions{Expired: one})
		return
	case gone.isForSpace():
		n.evicted.Add(blob.Evictions{Full: one})
	default:
		n.evicted.Add(blob.Evictions{Aged: one})
	}
	if gone.tightened {
		n.report.CountTightened(limit.Removed{gone.Limit: one})
	} else {
		n.report.CountEveryday(limit.Removed{gone.Limit: one})
	}
}
