package index

import (
	"bytes"
	"errors"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// The catalog has the index's own tables once more, and these beside them.
const (
	tableCatalog  = "catalog" // holds all the tables of the catalog
	TableSeen     = "seen"    // hash -> when the snapshot began that its record, or the lack of one, is from
	tableDenylist = "bars"    // the object keys of the blocks and bans in the S3 bucket
	tableSynced   = "synced"  // hash -> the stored time of the local upload that was copied there

	keyCursor   = "cursor"
	keyAddress  = "address"
	keyIdentity = "identity"
	keyRebuilt  = "rebuilt"
)

// Catalog reads and writes a node's record of what the S3 bucket holds, within one
// transaction. It is kept inside the index file, so that lists, quotas and finding the oldest
// blob cost no request. It may lag, so nothing is deleted from the bucket on its word alone.
type Catalog struct{ Tables }

// TimeRange is a moment that is known only within bounds, in Unix nanoseconds by the S3
// bucket's clock.
type TimeRange struct{ Earliest, Latest int64 }

// Catalog returns the catalog, which must exist.
func (t Tables) Catalog() Catalog { return Catalog{Tables{t.Table(tableCatalog), t.listed}} }

// hasCatalog reports whether the folder has ever been opened with an S3 bucket.
func (t Tables) hasCatalog() bool { return t.Table(tableCatalog) != nil }

// CreateCatalog adds an empty catalog to the index, unless it has one.
func (x *Index) CreateCatalog() error {
	return x.db.Write(func(tx *bolt.Tx) (created bool, err error) {
		if (Tables{root: tx}).hasCatalog() {
			return false, nil
		}
		root, err := tx.CreateBucket([]byte(tableCatalog))
		if err != nil {
			return false, err
		}
		return true, createCatalogTables(root)
	})
}

func catalogTables() []string {
	return append([]string{TableSeen, tableDenylist, tableSynced}, allTables...)
}

func createCatalogTables(root *bolt.Bucket) error {
	for _, name := range catalogTables() {
		if _, err := root.CreateBucket([]byte(name)); err != nil {
			return err
		}
	}
	return Tables{root: root}.PutTotals(Totals{})
}

// EmptyCatalog removes all that the catalog holds, and leaves the local records alone.
func (t Tables) EmptyCatalog() error {
	root := t.Table(tableCatalog)
	for _, name := range catalogTables() {
		if err := root.DeleteBucket([]byte(name)); err != nil {
			return err
		}
	}
	return createCatalogTables(root)
}

// SetComplete records whether the catalog has every blob of the S3 bucket.
func (c Catalog) SetComplete(complete bool) error {
	totals, err := c.Totals()
	if err != nil {
		return err
	}
	totals.Complete = complete
	return c.PutTotals(totals)
}

// KnownBucket returns the address and identity of the S3 bucket that the catalog describes.
// Both are empty if the folder has never reached one.
func (t Tables) KnownBucket() (address, identity string) {
	if !t.hasCatalog() {
		return "", ""
	}
	meta := t.Catalog().Table(TableMeta)
	return string(meta.Get([]byte(keyAddress))), string(meta.Get([]byte(keyIdentity)))
}

// SetBucket records which S3 bucket the catalog describes.
func (c Catalog) SetBucket(address, identity string) error {
	meta := c.Table(TableMeta)
	return errors.Join(meta.Put([]byte(keyIdentity), []byte(identity)), meta.Put([]byte(keyAddress), []byte(address)))
}

// JournalCursor returns the time before which every journal entry has been applied, or the
// Unix epoch if none was saved.
func (c Catalog) JournalCursor() (time.Time, error) {
	var nanoseconds int64
	err := c.numbers(TableMeta, []byte(keyCursor), &nanoseconds)
	return time.Unix(0, nanoseconds), err
}

// SetJournalCursor saves the time that JournalCursor returns.
func (c Catalog) SetJournalCursor(at time.Time) error {
	return c.putNumbers(TableMeta, []byte(keyCursor), at.UnixNano())
}

// Seen returns when the snapshot began that a blob's record, or the lack of one, came from.
// It is zero if that is unknown.
func (c Catalog) Seen(h blob.Hash) (began TimeRange, err error) {
	err = c.numbers(TableSeen, h[:], &began.Earliest, &began.Latest)
	return began, err
}

// SetSeen saves the time that Seen returns.
func (c Catalog) SetSeen(h blob.Hash, began TimeRange) error {
	return c.putNumbers(TableSeen, h[:], began.Earliest, began.Latest)
}

// DeleteSeen forgets the time that Seen returns.
func (c Catalog) DeleteSeen(h blob.Hash) error { return c.Table(TableSeen).Delete(h[:]) }

// EachHash visits the hashes in a table that is keyed by hash, from the key start up to and
// including last.
func (c Catalog) EachHash(table string, start []byte, last blob.Hash, visit func(blob.Hash)) {
	cursor := c.Table(table).Cursor()
	for key, _ := cursor.Seek(start); len(key) == len(last) && bytes.Compare(key, last[:]) <= 0; key, _ = cursor.Next() {
		visit(blob.Hash(key))
	}
}

// HasDenyKey reports whether the block or ban with this object key is known to be in force.
func (c Catalog) HasDenyKey(key string) bool { return c.has(tableKey{tableDenylist, key}) }

// PutDenyKey records that the block or ban with this object key is in force.
func (c Catalog) PutDenyKey(key string) error { return c.insert(tableKey{tableDenylist, key}) }

// DeleteDenyKey records that the block or ban with this object key has been lifted.
func (c Catalog) DeleteDenyKey(key string) error { return c.Table(tableDenylist).Delete([]byte(key)) }

// EachDenyKey visits the object key of every block and ban that is known to be in force.
func (c Catalog) EachDenyKey(visit func(key string)) {
	cursor := c.Table(tableDenylist).Cursor()
	for key, _ := cursor.First(); key != nil; key, _ = cursor.Next() {
		visit(string(key))
	}
}

// IsSynced reports whether a local upload was copied to the S3 bucket, and has not been
// uploaded or claimed again since.
func (c Catalog) IsSynced(local *blob.Record) (bool, error) {
	stored := int64(-1)
	err := c.numbers(tableSynced, local.Hash[:], &stored)
	return stored == local.Stored, err
}

// SetSynced records that a local upload has been copied to the S3 bucket.
func (c Catalog) SetSynced(local *blob.Record) error {
	return c.putNumbers(tableSynced, local.Hash[:], local.Stored)
}

// NoteRebuild makes IsRebuilt true if the index is being built. The caller knows that the folder
// has had an index before.
func (x *Index) NoteRebuild() error {
	return x.Write(func(t Tables) (bool, error) {
		totals, err := t.Totals()
		if err != nil || totals.Complete {
			return false, err
		}
		return true, t.Catalog().insert(tableKey{TableMeta, keyRebuilt})
	})
}

// IsRebuilt reports whether the catalog is complete and has replaced one that was lost, so that the
// folder may hold copies of blobs which left the S3 bucket unnoticed.
func (c Catalog) IsRebuilt() bool {
	totals, err := c.Totals()
	return err == nil && totals.Complete && c.has(tableKey{TableMeta, keyRebuilt})
}

// ForgetRebuild makes IsRebuilt false.
func (c Catalog) ForgetRebuild() error { return c.Table(TableMeta).Delete([]byte(keyRebuilt)) }

// numbers decodes a value that putNumbers wrote. For a missing key it leaves into unchanged.
func (c Catalog) numbers(table string, key []byte, into ...*int64) error {
	value := c.Table(table).Get(key)
	if value == nil {
		return nil
	}
	d := NewDecoder(key, value)
	for _, n := range into {
		*n = d.Number()
	}
	return d.Finish()
}

func (c Catalog) putNumbers(table string, key []byte, numbers ...int64) error {
	return c.Table(table).Put(bytes.Clone(key), AppendChecksum(key, AppendNumbers(nil, numbers...)))
}
