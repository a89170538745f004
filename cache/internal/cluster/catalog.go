package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/pause"
)

const (
	// maxSnapshotAttempts is how often one call asks about a blob that keeps changing.
	maxSnapshotAttempts = 3
)

func (n *Node) View(read func(index.Catalog) error) error {
	return n.store.View(func(t index.Tables) error { return read(t.Catalog()) })
}

// ViewWhenComplete waits as viewWhenReady does.
func (n *Node) ViewWhenComplete(ctx context.Context, read func(index.Tables) error) error {
	if !n.awaitComplete(ctx, n.options.CatalogWait) {
		return errCataloging
	}
	return n.View(func(c index.Catalog) error { return read(c.Tables) })
}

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

func (n *Node) Totals() (totals index.Totals, err error) {
	err = n.View(func(c index.Catalog) error {
		totals, err = c.Totals()
		return err
	})
	return totals, err
}

// Find returns a blob's record in the catalog, or nil.
func (n *Node) Find(h blob.Hash) (found *blob.Record, err error) {
	err = n.View(func(c index.Catalog) error {
		found, err = c.Record(h)
		return err
	})
	return found, err
}

// catalogRecord is the record that a sighting calls for. A blocked blob has none, and so counts toward no limit.
func (n *Node) catalogRecord(snap *snapshot) *blob.Record {
	if !n.store.Blocked(snap.hash) {
		return snap.record()
	}
	if len(snap.objects) > 0 {
		n.gcQueue.add(snap.hash)
	}
	return nil
}

// applySnapshots takes in sightings, and looks again where it cannot tell whether one is newer than what is known.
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
				snap.announced = true // in the place of one that may have been
			}
			return snap, err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// applyAndPublish is learn for a look that ends no change. What it finds
// changed, no other node may hear of: the one that changed it may have died first.
func (n *Node) applyAndPublish(ctx context.Context, snap *snapshot) error {
	known, err := n.Find(snap.hash)
	if err != nil {
		return err
	}
	if known != nil && !index.SameRecord(known, n.catalogRecord(snap)) {
		n.publish(snap.journalChange())
	}
	return n.applySnapshots(ctx, snap)
}

// applySnapshot goes by the sighting that began last. That has seen every change, since each ends with one.
func (n *Node) applySnapshot(tx Tx, snap *snapshot, last bool) (sure bool, err error) {
	c := tx.Catalog()
	old, err := c.Record(snap.hash)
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
	case snap.began.Earliest <= known.Latest && !last:
		return false, nil
	case snap.began.Earliest <= known.Latest:
		// The cleanup looks once more. Until then the likelier of the two holds.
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

// saveInCatalog is save for the catalog. A blob that leaves it takes this node's copy along.
func saveInCatalog(tx Tx, old, updated *blob.Record) error {
	c := tx.Catalog()
	totals, err := c.Totals()
	if err != nil {
		return err
	}
	totals.Add(old, -1)
	totals.Add(updated, +1)
	if err := tx.CatalogChanged(old, updated); err != nil {
		return err
	}
	return errors.Join(c.Replace(old, updated), c.PutTotals(totals))
}
