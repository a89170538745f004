package index

import (
	"errors"
	"fmt"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/boltfile"
)

// Audit reads all the tables but the catalog, and returns ErrDamaged if a value does not
// decode or they disagree with each other.
func (t Tables) Audit() error {
	if err := boltfile.CheckTrees(t.root.Cursor().Bucket(), tableCatalog); err != nil {
		return err
	}
	totals, err := t.Totals()
	if err != nil {
		return err
	}
	counted, queued := Totals{Complete: totals.Complete, Sequence: totals.Sequence, listed: t.listed}, true
	var claimed int64 // less what is charged, in one sum so that the audit needs no table of owners
	for shard := range blob.ShardCount {
		err := t.EachRecord(byte(shard), func(r *blob.Record) {
			counted.Add(r, +1)
			_, claims := changedClaims(nil, r)
			for _, c := range claims {
				if c.Owner != (blob.Owner{}) {
					claimed += r.Files[0].Size
				}
			}
			queued = queued && !slices.ContainsFunc(t.tableKeys(r, claims), func(key tableKey) bool { return !t.has(key) })
		})
		if err != nil {
			return err
		}
	}
	err = t.Table(tableUsage).ForEach(func(key, value []byte) error {
		used, err := decodeUsage(key, value)
		claimed -= used.Bytes
		return err
	})
	if err != nil {
		return err
	}
	if counted != totals || !queued || claimed != 0 {
		return fmt.Errorf("%w: its records do not match its totals or queues", ErrDamaged)
	}
	for _, table := range []string{TableUploads, TableCopies, TableExpiry, tableOwned, TableUnlisted, TableDamaged, TableMissing, TableTrash} {
		err := t.Table(table).ForEach(func(key, _ []byte) error {
			_, err := t.RecordAt(table, PositionOfKey(key))
			return err
		})
		if err != nil {
			return err
		}
	}
	return t.Table(tableRejects).ForEach(func(_, _ []byte) error { return nil })
}

// AuditWithCatalog audits the catalog too, if there is one. It is run only when damage is
// suspected, since the catalog can be far too large to read at each start.
func (t Tables) AuditWithCatalog() error {
	if err := t.Audit(); err != nil || !t.hasCatalog() {
		return err
	}
	c := t.Catalog()
	check := func(table string, into ...*int64) error {
		return c.Table(table).ForEach(func(key, _ []byte) error { return c.numbers(table, key, into...) })
	}
	return errors.Join(c.Audit(), check(TableSeen, new(int64), new(int64)), check(tableSynced, new(int64)),
		c.numbers(TableMeta, []byte(keyCursor), new(int64)))
}
