package cache

import (
	"bytes"
	"context"
	"errors"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/internal/mediatype"
	"github.com/drupe-cache/drupe/internal/pause"
)

// The catalog is this node's picture of the S3 bucket: the index's own tables once more, inside the
// index. So lists, quotas and the oldest blob cost no request. Nothing is deleted from the bucket on its word alone.

const (
	tableCatalog  = "catalog"
	tableSeen     = "seen"   // hash -> when the sighting began that its record, or the lack of one, is from
	tableDenylist = "bars"   // the keys of the blocks and bans in the S3 bucket
	tableSynced   = "synced" // hash -> the stored time of the local upload that was copied there

	keyCursor   = "cursor"
	keyAddress  = "address"
	keyIdentity = "identity"

	// maxSnapshotAttempts is how often one call asks about a blob that keeps changing.
	maxSnapshotAttempts = 3
)

func (t tables) catalog() tables { return tables{t.table(tableCatalog)} }

func (t tables) hasCatalog() bool { return t.table(tableCatalog) != nil }

func createCatalog(tx *bolt.Tx) (created bool, err error) {
	if (tables{tx}).hasCatalog() {
		return false, nil
	}
	root, err := tx.CreateBucket([]byte(tableCatalog))
	if err != nil {
		return false, err
	}
	return true, createCatalogTables(root)
}

func catalogTables() []string {
	return append([]string{tableSeen, tableDenylist, tableSynced}, allTables...)
}

func createCatalogTables(root *bolt.Bucket) error {
	for _, name := range catalogTables() {
		if _, err := root.CreateBucket([]byte(name)); err != nil {
			return err
		}
	}
	return tables{root}.putTotals(storeTotals{})
}

// numbers gives zeros for a key that is not there.
func (t tables) numbers(table string, key []byte, into ...*int64) error {
	value := t.table(table).Get(key)
	if value == nil {
		return nil
	}
	d := newDecoder(key, value)
	for _, n := range into {
		*n = d.number()
	}
	return d.finish()
}

func (t tables) putNumbers(table string, key []byte, numbers ...int64) error {
	return t.table(table).Put(bytes.Clone(key), appendChecksum(key, appendNumbers(nil, numbers...)))
}

func (t tables) emptyCatalog() error {
	root := t.table(tableCatalog)
	for _, name := range catalogTables() {
		if err := root.DeleteBucket([]byte(name)); err != nil {
			return err
		}
	}
	return createCatalogTables(root)
}

// auditWithCatalog is for when damage is suspected, since the catalog can be far too large to read at each start.
func (t tables) auditWithCatalog() error {
	if err := t.audit(); err != nil || !t.hasCatalog() {
		return err
	}
	c := t.catalog()
	check := func(table string, into ...*int64) error {
		return c.table(table).ForEach(func(key, _ []byte) error { return c.numbers(table, key, into...) })
	}
	return errors.Join(c.audit(), check(tableSeen, new(int64), new(int64)), check(tableSynced, new(int64)),
		c.numbers(tableMeta, []byte(keyCursor), new(int64)))
}

func (t tables) setComplete(complete bool) error {
	totals, err := t.totals()
	if err != nil {
		return err
	}
	totals.complete = complete
	return t.putTotals(totals)
}

func (r *remote) view(read func(catalog tables) error) error {
	return retryAfterRebuild(func() error { return r.store.view(func(t tables) error { return read(t.catalog()) }) })
}

// viewWhenComplete waits as viewWhenReady does.
func (r *remote) viewWhenComplete(read func(catalog tables) error) error {
	if !r.awaitComplete(r.store.options.indexWait) {
		return errCataloging
	}
	return r.view(read)
}

func (r *remote) awaitComplete(timeout time.Duration) bool {
	for deadline := time.Now().Add(timeout); ; {
		if totals, _ := r.totals(); totals.complete {
			return true
		}
		if time.Now().After(deadline) || pause.For(r.store.closing, 10*time.Millisecond) != nil {
			return false
		}
	}
}

func (r *remote) totals() (totals storeTotals, err error) {
	err = r.view(func(c tables) error {
		totals, err = c.totals()
		return err
	})
	return totals, err
}

// find returns a blob's record in the catalog, or nil.
func (r *remote) find(h Hash) (found *record, err error) {
	err = r.view(func(c tables) error {
		found, err = c.record(h)
		return err
	})
	return found, err
}

// typeByName is all that is known of an adopted object without reading it.
func (r *record) typeByName() string { return mediatype.OfFile(r.files[0].suffix.extension(), nil) }

func sameRecord(a, b *record) bool {
	return a == b || a != nil && b != nil && bytes.Equal(a.encode(), b.encode())
}

// catalogRecord is the record that a sighting calls for. A blocked blob has none, and so counts toward no limit.
func (r *remote) catalogRecord(snap *snapshot) *record {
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
	if known != nil && !sameRecord(known, r.catalogRecord(snap)) {
		r.publish(snap.journalChange())
	}
	return r.applySnapshots(ctx, snap)
}

// applySnapshot goes by the sighting that began last. That has seen every change, since each ends with one.
func (b *batch) applySnapshot(snap *snapshot, last bool) (sure bool, err error) {
	c, r := b.catalog(), b.store.remote
	var known timeRange
	old, err := c.record(snap.hash)
	if err = errors.Join(err, c.numbers(tableSeen, snap.hash[:], &known.earliest, &known.latest)); err != nil {
		return false, err
	}
	if known.earliest > r.bucket.Now().UnixNano() { // a clock has been set back
		known = timeRange{}
	}
	switch updated := r.catalogRecord(snap); {
	case sameRecord(old, updated):
		if !snap.announced {
			return true, nil
		}
	case snap.fromPeer && snap.began.latest < known.earliest:
		return true, nil
	case snap.began.earliest <= known.latest && !last:
		return false, nil
	case snap.began.earliest <= known.latest:
		// The cleanup looks once more. Until then the likelier of the two holds.
		r.gcQueue.add(snap.hash)
		r.trimWorker.trigger()
		if snap.began.earliest < known.earliest {
			return true, nil
		}
		fallthrough
	default:
		b.markDirty(b.saveInCatalog(old, updated))
	}
	b.markDirty(c.putNumbers(tableSeen, snap.hash[:], max(snap.began.earliest, known.earliest), max(snap.began.latest, known.latest)))
	return true, nil
}

// saveInCatalog is save for the catalog. A blob that leaves it takes this node's copy along.
func (b *batch) saveInCatalog(old, updated *record) error {
	c := b.catalog()
	totals, err := c.totals()
	if err != nil {
		return err
	}
	totals.add(old, -1)
	totals.add(updated, +1)
	b.store.tombstones.add(old, updated)
	if updated != nil {
		b.store.tiers.beginChange(updated.hash)
	} else if err := b.dropCopy(old.hash); err != nil {
		return err
	}
	return errors.Join(c.replace(old, updated), c.putTotals(totals))
}
