package index

import (
	"errors"
	"fmt"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// createSchema lays out the tables in a new index file.
func createSchema(tx *bolt.Tx) error {
	for _, name := range allTables {
		if _, err := tx.CreateBucket([]byte(name)); err != nil {
			return err
		}
	}
	t := Tables{tx}
	return errors.Join(t.putVersion(), t.PutTotals(Totals{}))
}

// putVersion records that the index has the current format.
func (t Tables) putVersion() error {
	return t.Table(TableMeta).Put([]byte(KeyVersion), AppendChecksum(nil, AppendNumbers(nil, FormatVersion)))
}

// checkSchema reports whether an index file needs migrating, and returns an error for one
// that is damaged or has a newer format. It reads only a few pages, so that a start is
// quick.
func checkSchema(tx *bolt.Tx) (outdated bool, err error) {
	t := Tables{tx}
	if t.Table(TableMeta) != nil {
		d := NewDecoder(nil, t.Table(TableMeta).Get([]byte(KeyVersion)))
		version := d.Number()
		if err := d.Finish(); err != nil {
			return false, err
		}
		if version > FormatVersion {
			return false, fmt.Errorf("the index has format %d and this version of Drupe reads format %d; use a newer version", version, FormatVersion)
		}
		outdated = version < FormatVersion
	}
	for _, name := range allTables {
		if t.Table(name) == nil && (name != tableUsage || !outdated) {
			return false, fmt.Errorf("%w: it has no bucket %q", ErrDamaged, name)
		}
	}
	t.Newest() // reaches the pages that Open reads next
	_, err = t.Totals()
	return outdated, err
}

// migrateSchema upgrades format 1 to format 2, by adding the table of each owner's usage.
func migrateSchema(tx *bolt.Tx) error {
	if _, err := tx.CreateBucket([]byte(tableUsage)); err != nil {
		return err
	}
	t, delta := Tables{tx}, UsageByOwner{}
	for shard := range blob.ShardCount {
		if err := t.EachRecord(byte(shard), func(r *blob.Record) { delta.add(r, +1) }); err != nil {
			return err
		}
	}
	return errors.Join(t.addOwnerUsage(delta), t.putVersion())
}
