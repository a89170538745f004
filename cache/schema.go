package cache

import (
	"errors"
	"fmt"

	bolt "go.etcd.io/bbolt"
)

// What an index file holds when it is opened: nothing, this format, or an older one.

func createSchema(tx *bolt.Tx) error {
	for _, name := range allTables {
		if _, err := tx.CreateBucket([]byte(name)); err != nil {
			return err
		}
	}
	t := tables{tx}
	return errors.Join(t.putVersion(), t.putTotals(storeTotals{}))
}

func (t tables) putVersion() error {
	return t.table(tableMeta).Put([]byte(keyVersion), appendChecksum(nil, appendNumbers(nil, formatVersion)))
}

// checkSchema checks only what is cheap.
func checkSchema(tx *bolt.Tx) (outdated bool, err error) {
	t := tables{tx}
	if t.table(tableMeta) != nil {
		d := newDecoder(nil, t.table(tableMeta).Get([]byte(keyVersion)))
		version := d.number()
		if err := d.finish(); err != nil {
			return false, err
		}
		if version > formatVersion {
			return false, fmt.Errorf("the index has format %d and this version of Drupe reads format %d; use a newer version", version, formatVersion)
		}
		outdated = version < formatVersion
	}
	for _, name := range allTables {
		if t.table(name) == nil && (name != tableUsage || !outdated) {
			return false, fmt.Errorf("%w: it has no bucket %q", errIndexDamaged, name)
		}
	}
	t.newest() // reaches the pages that Open reads next
	_, err = t.totals()
	return outdated, err
}

// migrateSchema adds what format 1 lacks: each owner's total.
func migrateSchema(tx *bolt.Tx) error {
	if _, err := tx.CreateBucket([]byte(tableUsage)); err != nil {
		return err
	}
	t, delta := tables{tx}, usageByOwner{}
	for shard := range shardCount {
		if err := t.eachRecord(byte(shard), func(r *record) { delta.add(r, +1) }); err != nil {
			return err
		}
	}
	return errors.Join(t.addOwnerUsage(delta), t.putVersion())
}
