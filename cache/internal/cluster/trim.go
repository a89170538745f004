package cluster

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// victimsPerStep is how many blobs a trim removes before it reads the journal again.
const victimsPerStep = 64

// Victim is a blob that, going by the catalog, should be removed or lose an expired claim.
type Victim struct {
	*blob.Record
	// ForSpace is set if the blob was chosen to make room, and not because it has expired.
	ForSpace bool
}

// overLimit reports whether blobs with these totals, together with the space reserved for private
// links, are over the bucket's limit. It is false while the catalog is incomplete.
func (n *Node) overLimit(totals index.Totals) bool {
	limit := n.options.MaxBytes
	return totals.Complete && limit > 0 && totals.All().Bytes > max(limit-n.store.RoomBytes(), 0)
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
		if totals, err := n.Totals(); err != nil || !n.overLimit(totals) {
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
	if err := n.FollowWorker.Trigger().Wait(ctx); err != nil {
		return err
	}
	victims, err := n.chooseVictimsWithRecount(ctx)
	if err != nil {
		return err
	}
	queued := n.gcQueue.take(victimsPerStep)
	err = cmp.Or(parallelAll(ctx, victims, n.Evict), parallelAll(ctx, queued, n.snapshotAndCollect))
	if err == nil && (len(victims) > 0 || len(queued) == victimsPerStep) {
		n.TrimWorker.Trigger()
	}
	return err
}

// chooseVictimsWithRecount chooses victims, and if any is for space, has the rooms counted
// again and chooses once more. It keeps a victim for space only if both choices have it.
// Another node may have given up a room that this one still counts, and the catalog may
// hear meanwhile of a blob that took its place.
func (n *Node) chooseVictimsWithRecount(ctx context.Context) ([]Victim, error) {
	before, err := n.chooseVictims()
	if err != nil || !slices.ContainsFunc(before, func(v Victim) bool { return v.ForSpace }) {
		return before, err
	}
	if err := n.store.RecountRooms(ctx); err != nil {
		return nil, err
	}
	after, err := n.chooseVictims()
	return slices.DeleteFunc(after, func(v Victim) bool {
		return v.ForSpace && !slices.ContainsFunc(before, func(earlier Victim) bool { return earlier.Hash == v.Hash })
	}), err
}

// chooseVictims returns up to victimsPerStep blobs from the catalog: those with an expired
// claim, then those past the age limit, then the oldest for as long as the bucket would be
// over its size limit.
func (n *Node) chooseVictims() (victims []Victim, err error) {
	now, maxAge := n.options.Now(), n.options.MaxAge
	leaves := func(v Victim) bool { return v.ForSpace || v.Expired(now, maxAge) }
	err = n.View(func(c index.Catalog) error {
		victims = nil
		totals, err := c.Totals()
		take := func(table string, forSpace bool, isDue func(index.Position) bool) {
			cursor := c.Table(table).Cursor()
			for key, _ := cursor.First(); err == nil && key != nil && len(victims) < victimsPerStep && isDue(index.PositionOfKey(key)); key, _ = cursor.Next() {
				var found *blob.Record
				if found, err = c.RecordAt(table, index.PositionOfKey(key)); err != nil {
					return
				}
				chosen, i := Victim{found, forSpace}, slices.IndexFunc(victims, func(v Victim) bool { return v.Hash == found.Hash })
				switch {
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
		take(index.TableExpiry, false, func(p index.Position) bool { return p.Time <= now.Unix() })
		take(index.TableUploads, false, func(p index.Position) bool { return maxAge > 0 && now.Sub(time.Unix(0, p.Time)) >= maxAge })
		take(index.TableUploads, true, func(index.Position) bool { return n.overLimit(totals) })
		return err
	})
	return victims, err
}

// Evict removes a victim, or its expired claims, if a fresh snapshot still calls for that.
// The blob may have been uploaded again since the catalog heard of it.
func (n *Node) Evict(ctx context.Context, chosen Victim) error {
	snap, err := n.takeSnapshot(ctx, chosen.Hash)
	if err != nil {
		return err
	}
	held, now := snap.record(), n.options.Now()
	var counted blob.Evictions
	switch one := (blob.Usage{Bytes: chosen.Files[0].Size, Files: 1}); {
	case held == nil, n.store.Blocked(snap.hash):
	case held.Expired(now, 0):
		counted.Expired = one
	case held.Expired(now, n.options.MaxAge):
		counted.Aged = one
	case chosen.ForSpace && held.Stored <= chosen.Stored:
		counted.Full = one
	}
	if counted.Full.Files > 0 {
		err = n.delete(ctx, snap, snap.claims)
	} else if err = n.applyAndPublish(ctx, snap); err == nil {
		err = n.collectGarbage(ctx, snap)
	}
	if err == nil && counted != (blob.Evictions{}) {
		n.evicted.Add(counted)
		n.options.Log.Debug().Stringer("blob", snap.hash).Msg("evicted from the bucket")
	}
	return err
}
