package cache

import (
	"errors"
	"fmt"

	bolt "go.etcd.io/bbolt"
)

// What an index file holds when it is opened: nothing, this format, or an older one.

func createLayout(tx *bolt.Tx) error {
	for _, name := range allBuckets {
		if _, err := tx.CreateBucket([]byte(name)); err != nil {
			return err
		}
	}
	t := tables{tx}
	return errors.Join(t.putVersion(), t.putSummary(summary{}))
}

func (t tables) putVersion() error {
	return t.bucket(bucketMeta).Put([]byte(keyVersion), seal(nil, appendNumbers(nil, formatVersion)))
}

// checkLayout checks only what is cheap.
func checkLayout(tx *bolt.Tx) (outdated bool, err error) {
	t := tables{tx}
	if t.bucket(bucketMeta) != nil {
		d := unseal(nil, t.bucket(bucketMeta).Get([]byte(keyVersion)))
		version := d.number()
		if err := d.finish(); err != nil {
			return false, err
		}
		if version > formatVersion {
			return false, fmt.Errorf("the index has format %d and this version of Drupe reads format %d; use a newer version", version, formatVersion)
		}
		outdated = version < formatVersion
	}
	for _, name := range allBuckets {
		if t.bucket(name) == nil && (name != bucketUsage || !outdated) {
			return false, fmt.Errorf("%w: it has no bucket %q", errIndexDamaged, name)
		}
	}
	t.newest() // reaches the pages that Open reads next
	_, err = t.summary()
	return outdated, err
}

// migrateLayout adds what format 1 lacks: each owner's total.
func migrateLayout(tx *bolt.Tx) error {
	if _, err := tx.CreateBucket([]byte(bucketUsage)); err != nil {
		return err
	}
	t, owed := tables{tx}, charges{}
	for shard := range shardCount {
		if err := t.eachRecord(byte(shard), func(r *record) { owed.add(r, +1) }); err != nil {
			return err
		}
	}
	return errors.Join(t.charge(owed), t.putVersion())
}
