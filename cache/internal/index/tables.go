package index

import (
	"errors"
	"fmt"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// The names of the tables, each with what its keys and values are.
const (
	TableMeta    = "meta"    // KeyVersion, keyTotals
	TableBlobs   = "blobs"   // hash -> record
	TableUploads = "uploads" // stored, hash: the queue of claimed blobs
	TableCopies  = "copies"  // stored, hash: the queue of cached copies
	TableExpiry  = "expiry"  // a blob's next expiry, hash
	tableOwned   = "owned"   // owner, claim time, hash
	tableRejects = "rejects" // path, size, mtime of files that do not hash to their name
	tableUsage   = "usage"   // owner -> the bytes and files that it has claims on

	KeyVersion = "version"
	keyTotals  = "summary"
)

var allTables = []string{TableMeta, TableBlobs, TableUploads, TableCopies, TableExpiry, tableOwned, tableRejects, tableUsage}

// Tables reads and writes the tables of the index, or those of its catalog, within one
// transaction.
type Tables struct {
	// root is the transaction itself, or the bbolt bucket that holds the catalog.
	root interface {
		Bucket(name []byte) *bolt.Bucket
	}
}

// Table returns the bbolt bucket of a table, or nil if there is none.
func (t Tables) Table(name string) *bolt.Bucket { return t.root.Bucket([]byte(name)) }

// Record returns a blob's record, or nil if the blob is not indexed.
func (t Tables) Record(h blob.Hash) (*blob.Record, error) {
	value := t.Table(TableBlobs).Get(h[:])
	if value == nil {
		return nil, nil
	}
	return decodeRecord(h[:], value)
}

// RecordAt returns the record that a position in an ordered table points at. It returns
// ErrDamaged if the record is missing or does not belong at that position.
func (t Tables) RecordAt(table string, p Position) (*blob.Record, error) {
	r, err := t.Record(p.Hash)
	if err == nil && (r == nil || !isAt(r, table, p.Time)) {
		return nil, fmt.Errorf("%w: %s is in %s without a record to match", ErrDamaged, p.Hash, table)
	}
	return r, err
}

// isAt reports whether a record should have a key with this time in an ordered table.
func isAt(r *blob.Record, table string, time int64) bool {
	switch table {
	case TableExpiry:
		return r.NextExpiry() == time
	case tableOwned:
		return slices.ContainsFunc(r.Claims, func(c blob.StoredClaim) bool { return c.Made == time })
	}
	return queueTable(r) == table && r.Stored == time
}

// queueTable returns the eviction queue that a record belongs in.
func queueTable(r *blob.Record) string {
	if r.IsCopy() {
		return TableCopies
	}
	return TableUploads
}

// EachRecord visits the records of one shard, in the order of their hashes.
func (t Tables) EachRecord(shard byte, visit func(*blob.Record)) error {
	cursor := t.Table(TableBlobs).Cursor()
	for key, value := cursor.Seek([]byte{shard}); len(key) > 0 && key[0] == shard; key, value = cursor.Next() {
		r, err := decodeRecord(key, value)
		if err != nil {
			return err
		}
		visit(r)
	}
	return nil
}

// First returns the earliest position in an ordered table, or false if the table is empty.
func (t Tables) First(table string) (Position, bool) {
	key, _ := t.Table(table).Cursor().First()
	return PositionOfKey(key), key != nil
}

// Newest returns the stored time of the newest blob, in Unix nanoseconds, or 0 if there is
// none.
func (t Tables) Newest() int64 {
	upload, _ := t.Table(TableUploads).Cursor().Last()
	cached, _ := t.Table(TableCopies).Cursor().Last()
	return max(PositionOfKey(upload).Time, PositionOfKey(cached).Time)
}

// tableKey is a key with no value in one table, such as those by which the ordered tables
// point at a record.
type tableKey struct{ table, key string }

// tableKeys returns the keys that a record should have in the ordered tables, starting with
// that in its queue. A nil record has none.
func tableKeys(r *blob.Record) []tableKey {
	if r == nil {
		return nil
	}
	entries := []tableKey{{table: queueTable(r), key: string(Position{Time: r.Stored, Hash: r.Hash}.Key(nil))}}
	if expiry := r.NextExpiry(); expiry != 0 {
		entries = append(entries, tableKey{table: TableExpiry, key: string(Position{Time: expiry, Hash: r.Hash}.Key(nil))})
	}
	for _, c := range r.Claims {
		if c.Owner != (blob.Owner{}) {
			entries = append(entries, tableKey{table: tableOwned, key: string(Position{Time: c.Made, Hash: r.Hash}.Key(c.Owner[:]))})
		}
	}
	return entries
}

// Replace changes a blob's record from old to updated, and with it the ordered tables and
// the owners' usage. old is nil for a new blob, and updated for a removed one. The caller
// updates the Totals.
func (t Tables) Replace(old, updated *blob.Record) error {
	delta := UsageByOwner{}
	delta.add(old, -1)
	delta.add(updated, +1)
	err := t.addOwnerUsage(delta)
	stale := map[tableKey]bool{}
	for _, e := range tableKeys(old) {
		stale[e] = true
	}
	for _, e := range tableKeys(updated) {
		if !stale[e] {
			err = errors.Join(err, t.insert(e))
		}
		delete(stale, e)
	}
	for e := range stale {
		err = errors.Join(err, t.Table(e.table).Delete([]byte(e.key)))
	}
	if updated == nil {
		return errors.Join(err, t.Table(TableBlobs).Delete(old.Hash[:]))
	}
	return errors.Join(err, t.Table(TableBlobs).Put(updated.Hash[:], encodeRecord(updated)))
}

func (t Tables) insert(e tableKey) error { return t.Table(e.table).Put([]byte(e.key), []byte{}) }

func (t Tables) has(e tableKey) bool {
	key, _ := t.Table(e.table).Cursor().Seek([]byte(e.key))
	return string(key) == e.key
}
