package cache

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

func (r *remote) view(read func(index.Catalog) error) error {
	return retryAfterRebuild(func() error { return r.store.view(func(t index.Tables) error { return read(t.Catalog()) }) })
}

// viewWhenComplete waits as viewWhenReady does.
func (r *remote) viewWhenComplete(read func(index.Tables) error) error {
	if !r.awaitComplete(r.store.options.indexWait) {
		return errCataloging
	}
	return r.view(func(c index.Catalog) error { return read(c.Tables) })
}

func (r *remote) awaitComplete(timeout time.Duration) bool {
	for deadline := time.Now().Add(timeout); ; {
		if totals, _ := r.totals(); totals.Complete {
			return true
		}
		if time.Now().After(deadline) || pause.For(r.store.closing, 10*time.Millisecond) != nil {
			return false
		}
	}
}

func (r *remote) totals() (totals index.Totals, err error) {
	err = r.view(func(c index.Catalog) error {
		totals, err = c.Totals()
		return err
	})
	return totals, err
}

// find returns a blob's record in the catalog, or nil.
func (r *remote) find(h Hash) (found *blob.Record, err error) {
	err = r.view(func(c index.Catalog) error {
		found, err = c.Record(h)
		return err
	})
	return found, err
}

// catalogRecord is the record that a sighting calls for. A blocked blob has none, and so counts toward no limit.
func (r *remote) catalogRecord(snap *snapshot) *blob.Record {
	if !r.store.Blocked(snap.hash) {
		return snap.record()
	}
	if len(snap.objects) > 0 {
		r.gcQueue.add(snap.hash)
	}
	return nil
}

// applySnapshots takes in sightings, and looks again where it cannot tell whether one is newer than what is known.
func (r *remote) applySnapshots(ctx context.Context, snapshots ...*snapshot) error {
	for attempt := 1; len(snapshots) > 0; attempt++ {
		var unsure []Hash
		err := r.store.update(func(b *batch) error {
			for _, snap := range snapshots {
				if sure, err := b.applySnapshot(snap, attempt >= maxSnapshotAttempts); err != nil {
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
		snapshots, err = parallelMap(ctx, unsure, func(ctx context.Context, h Hash) (*snapshot, error) {
			snap, err := r.takeSnapshot(ctx, h)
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
func (r *remote) applyAndPublish(ctx context.Context, snap *snapshot) error {
	known, err := r.find(snap.hash)
	if err != nil {
		return err
	}
	if known != nil && !index.SameRecord(known, r.catalogRecord(snap)) {
		r.publish(snap.journalChange())
	}
	return r.applySnapshots(ctx, snap)
}

// applySnapshot goes by the sighting that began last. That has seen every change, since each ends with one.
func (b *batch) applySnapshot(snap *snapshot, last bool) (sure bool, err error) {
	c, r := b.Catalog(), b.store.remote
	old, err := c.Record(snap.hash)
	known, seenErr := c.Seen(snap.hash)
	if err = errors.Join(err, seenErr); err != nil {
		return false, err
	}
	if known.Earliest > r.bucket.Now().UnixNano() { // a clock has been set back
		known = index.TimeRange{}
	}
	switch updated := r.catalogRecord(snap); {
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
		r.gcQueue.add(snap.hash)
		r.trimWorker.trigger()
		if snap.began.Earliest < known.Earliest {
			return true, nil
		}
		fallthrough
	default:
		b.markDirty(b.saveInCatalog(old, updated))
	}
	b.markDirty(c.SetSeen(snap.hash, index.TimeRange{Earliest: max(snap.began.Earliest, known.Earliest), Latest: max(snap.began.Latest, known.Latest)}))
	return true, nil
}

// saveInCatalog is save for the catalog. A blob that leaves it takes this node's copy along.
func (b *batch) saveInCatalog(old, updated *blob.Record) error {
	c := b.Catalog()
	totals, err := c.Totals()
	if err != nil {
		return err
	}
	totals.Add(old, -1)
	totals.Add(updated, +1)
	b.store.tombstones.Add(old, updated)
	if updated != nil {
		b.store.tiers.beginChange(updated.Hash)
	} else if err := b.dropCopy(old.Hash); err != nil {
		return err
	}
	return errors.Join(c.Replace(old, updated), c.PutTotals(totals))
}
