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
	t := Tables{root: tx}
	return errors.Join(t.putVersion(), t.PutTotals(Totals{}))
}

// putVersion records that the index has the current format.
func (t Tables) putVersion() error {
	return t.Table(TableMeta).Put([]byte(KeyVersion), AppendChecksum(nil, AppendNumbers(nil, FormatVersion)))
}

// version returns the format of the index.
func (t Tables) version() (int64, error) {
	if t.Table(TableMeta) == nil {
		return 0, fmt.Errorf("%w: it has no bucket %q", ErrDamaged, TableMeta)
	}
	d := NewDecoder(nil, t.Table(TableMeta).Get([]byte(KeyVersion)))
	version := max(d.Number(), 1)
	return version, d.Finish()
}

// checkSchema reports whether an index file needs migrating, and returns an error for one
// that is damaged or has a newer format. It reads only a few pages, so that a start is
// quick.
func checkSchema(tx *bolt.Tx) (outdated bool, err error) {
	t := Tables{root: tx}
	version, err := t.version()
	if err != nil {
		return false, err
	}
	if version > FormatVersion {
		return false, fmt.Errorf("the index has format %d and this version of Drupe reads format %d; use a newer version", version, FormatVersion)
	}
	for _, name := range allTables[:tablesInFormat[version]] {
		if t.Table(name) == nil {
			return false, fmt.Errorf("%w: it has no bucket %q", ErrDamaged, name)
		}
	}
	t.Newest() // reaches the pages that Open reads next
	_, err = t.Totals()
	return version < FormatVersion, err
}

// migrateSchema upgrades an older format by adding the tables that it lacks, to the catalog too.
// Only that of each owner's usage does not start empty.
func migrateSchema(tx *bolt.Tx) error {
	t := Tables{root: tx}
	version, err := t.version()
	for _, name := range allTables[tablesInFormat[version]:] {
		if err == nil {
			_, err = tx.CreateBucket([]byte(name))
		}
		if err == nil && t.hasCatalog() {
			_, err = t.Table(tableCatalog).CreateBucket([]byte(name))
		}
	}
	delta := UsageByOwner{}
	for shard := 0; version == 1 && err == nil && shard < blob.ShardCount; shard++ {
		err = t.EachRecord(byte(shard), func(r *blob.Record) { delta.add(r, r.Claims, +1) })
	}
	if err != nil {
		return err
	}
	return errors.Join(t.addOwnerUsage(delta), t.putVersion())
}
