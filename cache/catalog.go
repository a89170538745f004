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
	bucketCatalog = "catalog"
	bucketSeen    = "seen"   // hash -> when the sighting began that its record, or the lack of one, is from
	bucketBars    = "bars"   // the keys of the blocks and bans in the S3 bucket
	bucketSynced  = "synced" // hash -> the stored time of the local upload that was copied there

	keyCursor   = "cursor"
	keyAddress  = "address"
	keyIdentity = "identity"

	// maxLooks is how often one call asks about a blob that keeps changing.
	maxLooks = 3
)

func (t tables) catalog() tables { return tables{t.bucket(bucketCatalog)} }

func (t tables) hasCatalog() bool { return t.bucket(bucketCatalog) != nil }

func createCatalog(tx *bolt.Tx) (created bool, err error) {
	if (tables{tx}).hasCatalog() {
		return false, nil
	}
	root, err := tx.CreateBucket([]byte(bucketCatalog))
	if err != nil {
		return false, err
	}
	return true, layOutCatalog(root)
}

func catalogBuckets() []string {
	return append([]string{bucketSeen, bucketBars, bucketSynced}, allBuckets...)
}

func layOutCatalog(root *bolt.Bucket) error {
	for _, name := range catalogBuckets() {
		if _, err := root.CreateBucket([]byte(name)); err != nil {
			return err
		}
	}
	return tables{root}.putSummary(summary{})
}

// numbers gives zeros for a key that is not there.
func (t tables) numbers(bucket string, key []byte, into ...*int64) error {
	value := t.bucket(bucket).Get(key)
	if value == nil {
		return nil
	}
	d := unseal(key, value)
	for _, n := range into {
		*n = d.number()
	}
	return d.finish()
}

func (t tables) putNumbers(bucket string, key []byte, numbers ...int64) error {
	return t.bucket(bucket).Put(bytes.Clone(key), seal(key, appendNumbers(nil, numbers...)))
}

func (t tables) emptyCatalog() error {
	root := t.bucket(bucketCatalog)
	for _, name := range catalogBuckets() {
		if err := root.DeleteBucket([]byte(name)); err != nil {
			return err
		}
	}
	return layOutCatalog(root)
}

// auditWithCatalog is for when damage is suspected, since the catalog can be far too large to read at each start.
func (t tables) auditWithCatalog() error {
	if err := t.audit(); err != nil || !t.hasCatalog() {
		return err
	}
	c := t.catalog()
	check := func(bucket string, into ...*int64) error {
		return c.bucket(bucket).ForEach(func(key, _ []byte) error { return c.numbers(bucket, key, into...) })
	}
	return errors.Join(c.audit(), check(bucketSeen, new(int64), new(int64)), check(bucketSynced, new(int64)),
		c.numbers(bucketMeta, []byte(keyCursor), new(int64)))
}

func (t tables) setComplete(complete bool) error {
	totals, err := t.summary()
	if err != nil {
		return err
	}
	totals.complete = complete
	return t.putSummary(totals)
}

func (r *remote) view(read func(catalog tables) error) error {
	return onceMore(func() error { return r.store.view(func(t tables) error { return read(t.catalog()) }) })
}

// viewWhenComplete waits as viewWhenReady does.
func (r *remote) viewWhenComplete(read func(catalog tables) error) error {
	if !r.awaitComplete(r.store.options.indexWait) {
		return errCataloging
	}
	return r.view(read)
}

func (r *remote) awaitComplete(patience time.Duration) bool {
	for deadline := time.Now().Add(patience); ; {
		if totals, _ := r.summary(); totals.complete {
			return true
		}
		if time.Now().After(deadline) || pause.For(r.store.closing, 10*time.Millisecond) != nil {
			return false
		}
	}
}

func (r *remote) summary() (totals summary, err error) {
	err = r.view(func(c tables) error {
		totals, err = c.summary()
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

// cataloged is the record that a sighting calls for. A blocked blob has none, and so counts toward no limit.
func (r *remote) cataloged(v *sighting) *record {
	if !r.store.Blocked(v.hash) {
		return v.record()
	}
	if len(v.objects) > 0 {
		r.untidy.add(v.hash)
	}
	return nil
}

// learn takes in sightings, and looks again where it cannot tell whether one is newer than what is known.
func (r *remote) learn(ctx context.Context, sightings ...*sighting) error {
	for looks := 1; len(sightings) > 0; looks++ {
		var doubtful []Hash
		err := r.store.update(func(b *batch) error {
			for _, v := range sightings {
				if sure, err := b.learn(v, looks >= maxLooks); err != nil {
					return err
				} else if !sure {
					doubtful = append(doubtful, v.hash)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		sightings, err = mapAtOnce(ctx, doubtful, func(ctx context.Context, h Hash) (*sighting, error) {
			v, err := r.look(ctx, h)
			if err == nil {
				v.announced = true // in the place of one that may have been
			}
			return v, err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// learnAndTell is learn for a look that ends no change. What it finds
// changed, no other node may hear of: the one that changed it may have died first.
func (r *remote) learnAndTell(ctx context.Context, v *sighting) error {
	known, err := r.find(v.hash)
	if err != nil {
		return err
	}
	if known != nil && !sameRecord(known, r.cataloged(v)) {
		r.publish(v.change())
	}
	return r.learn(ctx, v)
}

// learn goes by the sighting that began last. That has seen every change, since each ends with one.
func (b *batch) learn(v *sighting, last bool) (sure bool, err error) {
	c, r := b.catalog(), b.store.remote
	var known period
	old, err := c.record(v.hash)
	if err = errors.Join(err, c.numbers(bucketSeen, v.hash[:], &known.earliest, &known.latest)); err != nil {
		return false, err
	}
	if known.earliest > r.bucket.Now().UnixNano() { // a clock has been set back
		known = period{}
	}
	switch updated := r.cataloged(v); {
	case sameRecord(old, updated):
		if !v.announced {
			return true, nil
		}
	case v.hearsay && v.began.latest < known.earliest:
		return true, nil
	case v.began.earliest <= known.latest && !last:
		return false, nil
	case v.began.earliest <= known.latest:
		// The cleanup looks once more. Until then the likelier of the two holds.
		r.untidy.add(v.hash)
		r.trimming.ask()
		if v.began.earliest < known.earliest {
			return true, nil
		}
		fallthrough
	default:
		b.wrote(b.recatalog(old, updated))
	}
	b.wrote(c.putNumbers(bucketSeen, v.hash[:], max(v.began.earliest, known.earliest), max(v.began.latest, known.latest)))
	return true, nil
}

// recatalog is save for the catalog. A blob that leaves it takes this node's copy along.
func (b *batch) recatalog(old, updated *record) error {
	c := b.catalog()
	totals, err := c.summary()
	if err != nil {
		return err
	}
	totals.add(old, -1)
	totals.add(updated, +1)
	b.store.departures.note(old, updated)
	if updated != nil {
		b.store.tiers.beginChange(updated.hash)
	} else if err := b.dropCopy(old.hash); err != nil {
		return err
	}
	return errors.Join(c.replace(old, updated), c.putSummary(totals))
}
