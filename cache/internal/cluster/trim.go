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
	// Limit is the setting that removes the blob. It is empty if only a claim has expired, or inTrash is set.
	Limit limit.Setting

	// inTrash is set for a blob whose time in the trash is over or, if it has a trashAt, must begin anew.
	inTrash bool
	// tightened is set if Limit removes the blob only because it is tighter than before. trashAt is
	// then the time for its trash marker, or 0 if no trash is kept.
	tightened bool
	trashAt   int64
}

func (v Victim) isForSpace() bool { return v.Limit == limit.BucketSize }

// isForLimit reports whether the bucket's limits, which include the time in the trash, chose the victim.
func (v Victim) isForLimit() bool { return v.Limit != "" || v.inTrash }

// hasRoomFor reports whether blobs, together with the space reserved for private links, are within
// the bucket's limit.
func (n *Node) hasRoomFor(p *policy, blobs blob.Usage) bool {
	return p.Bytes == 0 || blobs.Bytes <= max(p.Bytes-n.store.RoomBytes(), 0)
}

// overLimit reports whether the bucket has no room for blobs with these totals. It is false while
// the catalog is incomplete.
func (n *Node) overLimit(p *policy, totals index.Totals) bool {
	return totals.Complete && !n.hasRoomFor(p, totals.All())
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
	n.warnOfTightening(p, more)
	if more {
		return err
	}
	// A blob that cannot be removed keeps the change open, but must not keep others in the trash.
	return cmp.Or(err, n.finishChange(ctx, p, scanned, err == nil), n.warnOfRoom(p))
}

// chooseAndConfirm returns one step's victims, and whether it has left others out.
//
// Before a limit removes anything, it reads the bucket's limits and counts the rooms again, and
// chooses once more. It keeps a limit's victim only if both choices have it. Another node may have
// loosened a limit and brought blobs back, or given up a room and stored a blob in its place, and
// the catalog may hear of those blobs at any moment.
func (n *Node) chooseAndConfirm(ctx context.Context) (victims []Victim, more bool, err error) {
	p, now := n.lastPolicy(), n.options.Now()
	first, err := n.chooseVictims(p, now)
	limitsMatter := slices.ContainsFunc(first, Victim.isForLimit) || p.isChanging() || n.change.restoreDue || n.change.justTrashed
	outdated := n.policyOutdated.Swap(false)
	if err != nil || !limitsMatter && !outdated {
		return first, len(first) == victimsPerStep, err
	}
	if slices.ContainsFunc(first, Victim.isForSpace) {
		if err := n.store.RecountRooms(ctx); err != nil {
			return nil, false, err
		}
	}
	if p, err = n.readPolicy(ctx); err != nil {
		return nil, false, err
	}
	n.adoptPolicy(p)
	second, err := n.chooseVictims(p, now)
	victims = slices.DeleteFunc(slices.Clone(second), func(v Victim) bool {
		return v.isForLimit() && !slices.ContainsFunc(first, func(earlier Victim) bool {
			return earlier.Hash == v.Hash && earlier.Limit == v.Limit && earlier.inTrash == v.inTrash
		})
	})
	return victims, len(victims) < len(second) || len(second) == victimsPerStep, err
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
				chosen := Victim{Record: found, Limit: setting, inTrash: table == index.TableTrash, tightened: p.isTightened(setting, table, found, now)}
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
		if n.change.restoreDue {
			return err
		}
		take(index.TableTrash, "", func(at index.Position) bool { return isOlder(at, p.trashTime) })
		if err == nil && len(victims) == 0 {
			victims, err = n.chooseMisdated(c)
		}
		return err
	})
	return victims, err
}

// chooseMisdated returns up to victimsPerStep blobs that went to the trash under a clock far ahead,
// and so would never leave it. Their time there begins anew, since how much has passed is unknown.
func (n *Node) chooseMisdated(c index.Catalog) (victims []Victim, err error) {
	now := n.latestNow()
	at, ok := c.LastBefore(index.TableTrash, index.End)
	for ; ok && isFarAhead(at.Time, now) && len(victims) < victimsPerStep; at, ok = c.LastBefore(index.TableTrash, at) {
		found, err := c.RecordAt(index.TableTrash, at)
		if err != nil {
			return nil, err
		}
		victims = append(victims, Victim{Record: found, inTrash: true, trashAt: now - int64(len(victims))})
	}
	return victims, nil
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
	switch {
	case err != nil:
	case (due || expired) && !isTrashed(held):
		n.countEviction(chosen, expired)
	case due && chosen.inTrash && chosen.trashAt == 0:
		n.report.CountOverdue(blob.Usage{Bytes: held.Files[0].Size, Files: 1})
	}
	return err
}

// countEviction records that a victim has been removed. Every victim counts in Evictions, and one
// that a limit removed is also counted for the log.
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
