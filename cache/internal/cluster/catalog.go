package cluster

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/pause"
)

const (
	// maxSnapshotAttempts bounds how often one call lists a blob that keeps changing.
	maxSnapshotAttempts = 3
)

// View calls read with the catalog, in a read transaction. The catalog may be incomplete.
func (n *Node) View(read func(index.Catalog) error) error {
	return n.store.View(func(t index.Tables) error { return read(t.Catalog()) })
}

// ViewWhenComplete calls read with the catalog's tables once the catalog has every blob of
// the bucket. If that takes longer than Options.CatalogWait, it returns an error that
// matches ErrIndexing.
func (n *Node) ViewWhenComplete(ctx context.Context, read func(index.Tables) error) error {
	if !n.awaitComplete(ctx, n.options.CatalogWait) {
		return errCataloging
	}
	return n.View(func(c index.Catalog) error { return read(c.Tables) })
}

// CatchUp returns once the catalog has every change that any node has acknowledged. If the catalog
// is incomplete, it waits and fails as ViewWhenComplete does.
func (n *Node) CatchUp(ctx context.Context) error {
	if !n.awaitComplete(ctx, n.options.CatalogWait) {
		return errCataloging
	}
	return n.FollowWorker.Trigger().Wait(ctx)
}

// awaitComplete waits until the catalog has every blob of the bucket. It returns false if
// the timeout passes or ctx ends first.
func (n *Node) awaitComplete(ctx context.Context, timeout time.Duration) bool {
	for deadline := time.Now().Add(timeout); ; {
		if totals, _ := n.Totals(); totals.Complete {
			return true
		}
		if time.Now().After(deadline) || pause.For(ctx, 10*time.Millisecond) != nil {
			return false
		}
	}
}

// Totals returns what the blobs in the catalog take up, and whether the catalog is
// complete.
func (n *Node) Totals() (totals index.Totals, err error) {
	err = n.View(func(c index.Catalog) error {
		totals, err = c.Totals()
		return err
	})
	return totals, err
}

// Find returns a blob's record in the catalog, or nil if it has none or is in the trash. It sends
// no request.
func (n *Node) Find(h blob.Hash) (*blob.Record, error) {
	found, err := n.findAny(h)
	return blob.Present(found), err
}

// findAny is Find for a blob that may be in the trash.
func (n *Node) findAny(h blob.Hash) (found *blob.Record, err error) {
	err = n.View(func(c index.Catalog) error {
		found, err = c.AnyRecord(h)
		return err
	})
	return found, err
}

// catalogRecord returns the record that the catalog should have according to a snapshot, or
// nil. A blocked blob gets none, and so counts toward no limit. If a blocked blob still has
// an object, it is queued for garbage collection.
func (n *Node) catalogRecord(snap *snapshot) *blob.Record {
	if !n.store.Blocked(snap.hash) {
		return snap.record()
	}
	if len(snap.objects) > 0 {
		n.gcQueue.add(snap.hash)
	}
	return nil
}

// applySnapshots updates the catalog from snapshots. Where it cannot tell whether one is
// newer than the catalog's record, it takes a fresh snapshot and applies that.
func (n *Node) applySnapshots(ctx context.Context, snapshots ...*snapshot) error {
	for attempt := 1; len(snapshots) > 0; attempt++ {
		var unsure []blob.Hash
		err := n.store.Update(func(tx Tx) error {
			for _, snap := range snapshots {
				if sure, err := n.applySnapshot(tx, snap, attempt >= maxSnapshotAttempts); err != nil {
					return err
				} else if !sure {
					unsure = append(unsure, snap.hash)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		snapshots, err = parallelMap(ctx, unsure, func(ctx context.Context, h blob.Hash) (*snapshot, error) {
			snap, err := n.takeSnapshot(ctx, h)
			if err == nil {
				snap.announced = true // it stands in for a snapshot that may have been announced
			}
			return snap, err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// applyAndPublish updates the catalog from a snapshot that was taken for a read or a
// cleanup. If the snapshot shows that a known blob has changed, it is also queued for the
// journal, since the node that changed the blob may have died before telling the others.
func (n *Node) applyAndPublish(ctx context.Context, snap *snapshot) error {
	known, err := n.findAny(snap.hash)
	if err != nil {
		return err
	}
	if known != nil && !index.SameRecord(known, n.catalogRecord(snap)) {
		n.publish(snap.journalChange())
	}
	return n.applySnapshots(ctx, snap)
}

// applySnapshot updates a blob's record in the catalog, unless the record is from a
// snapshot that began later. Every change to a blob ends with a snapshot, so the one that
// began last has seen them all.
//
// It returns false, and changes nothing, if the two are too close in time to order. If last
// is set, it keeps the likelier of them instead.
func (n *Node) applySnapshot(tx Tx, snap *snapshot, last bool) (sure bool, err error) {
	c := tx.Catalog()
	old, err := c.AnyRecord(snap.hash)
	known, seenErr := c.Seen(snap.hash)
	if err = errors.Join(err, seenErr); err != nil {
		return false, err
	}
	if known.Earliest > n.bucket.Now().UnixNano() { // a clock has been set back
		known = index.TimeRange{}
	}
	switch updated := n.catalogRecord(snap); {
	case index.SameRecord(old, updated):
		if !snap.announced {
			return true, nil
		}
	case snap.fromPeer && snap.began.Latest < known.Earliest:
		return true, nil
	case snap.fromPeer && isTrashed(old) && blob.Present(updated) != nil:
		return false, nil // an older version of Drupe leaves trash markers out of its reports
	case snap.began.Earliest <= known.Latest && !last:
		return false, nil
	case snap.began.Earliest <= known.Latest:
		// Garbage collection takes one more snapshot. Until then, keep the one that is likelier to be newer.
		n.gcQueue.add(snap.hash)
		n.TrimWorker.Trigger()
		if snap.began.Earliest < known.Earliest {
			return true, nil
		}
		fallthrough
	default:
		tx.MarkDirty(saveInCatalog(tx, old, updated))
	}
	tx.MarkDirty(c.SetSeen(snap.hash, index.TimeRange{Earliest: max(snap.began.Earliest, known.Earliest), Latest: max(snap.began.Latest, known.Latest)}))
	return true, nil
}

// saveInCatalog changes a blob's record in the catalog from old to updated, and the
// catalog's totals with it. Either may be nil. A blob that leaves the catalog, or goes to the
// trash, takes this node's copy along.
func saveInCatalog(tx Tx, old, updated *blob.Record) error {
	c := tx.Catalog()
	totals, err := c.Totals()
	if err != nil {
		return err
	}
	totals.Add(old, -1)
	totals.Add(updated, +1)
	if before, after := blob.Present(old), blob.Present(updated); before != nil || after != nil {
		err = tx.CatalogChanged(before, after)
	} else {
		err = tx.DropCopy(cmp.Or(old, updated).Hash)
	}
	if err != nil {
		return err
	}
	return errors.Join(c.Replace(old, updated), c.PutTotals(totals))
}
