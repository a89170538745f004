package index

import (
	"errors"
	"fmt"
	"slices"
	"time"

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

	TableUnlisted = "unlisted" // stored, hash: the part of TableUploads that no listed owner has claimed
	TableDamaged  = "damaged"  // since, hash: the Damaged blobs
	TableMissing  = "missing"  // since, hash: the Missing and the Deleted blobs
	TableTrash    = "trash"    // since, hash: the Trashed blobs

	KeyVersion = "version"
	keyTotals  = "summary"
)

var allTables = []string{
	TableMeta, TableBlobs, TableUploads, TableCopies, TableExpiry, tableOwned, tableRejects,
	tableUsage,                                            // since format 2
	TableUnlisted, TableDamaged, TableMissing, TableTrash, // since format 3
}

// tablesInFormat says how many of allTables each format has.
var tablesInFormat = [FormatVersion + 1]int{1: 7, 2: 8, 3: len(allTables)}

// stateTables names the table that orders the blobs in each state other than Held.
var stateTables = map[blob.State]string{blob.Damaged: TableDamaged, blob.Missing: TableMissing, blob.Deleted: TableMissing, blob.Trashed: TableTrash}

// Tables reads and writes the tables of the index, or those of its catalog, within one
// transaction.
type Tables struct {
	// root is the transaction itself, or the bbolt bucket that holds the catalog.
	root interface {
		Bucket(name []byte) *bolt.Bucket
		CreateBucket(name []byte) (*bolt.Bucket, error)
		DeleteBucket(name []byte) error
		Cursor() *bolt.Cursor
	}
	listed *listedOwners
}

// Table returns the bbolt bucket of a table, or nil if there is none.
func (t Tables) Table(name string) *bolt.Bucket { return t.root.Bucket([]byte(name)) }

// Record returns a blob's record, or nil if the blob is not indexed or is absent.
func (t Tables) Record(h blob.Hash) (*blob.Record, error) {
	r, err := t.AnyRecord(h)
	return blob.Present(r), err
}

// AnyRecord returns a blob's record whatever its state, or nil if the blob is not indexed.
func (t Tables) AnyRecord(h blob.Hash) (*blob.Record, error) {
	value := t.Table(TableBlobs).Get(h[:])
	if value == nil {
		return nil, nil
	}
	return DecodeRecord(h[:], value)
}

// RecordAt returns the record that a position in an ordered table points at. It returns
// ErrDamaged if the record is missing or does not belong at that position.
func (t Tables) RecordAt(table string, p Position) (*blob.Record, error) {
	r, err := t.AnyRecord(p.Hash)
	if err == nil && (r == nil || !isAt(r, table, p.Time)) {
		return nil, fmt.Errorf("%w: %s is in %s without a record to match", ErrDamaged, p.Hash, table)
	}
	return r, err
}

// RecordIf is RecordAt for the results of First or LastBefore. It returns nil unless found is set.
func (t Tables) RecordIf(found bool, table string, p Position) (*blob.Record, error) {
	if !found {
		return nil, nil
	}
	return t.RecordAt(table, p)
}

// isAt reports whether a record should have a key with this time in an ordered table.
func isAt(r *blob.Record, table string, time int64) bool {
	switch table {
	case TableExpiry:
		return r.NextExpiry() == time
	case stateTables[r.State]:
		return r.Since == time
	case tableOwned:
		return !r.IsAbsent() && slices.ContainsFunc(r.Claims, func(c blob.StoredClaim) bool { return c.Made == time })
	case TableUnlisted:
		table = TableUploads
	}
	return !r.IsAbsent() && queueTable(r) == table && r.Stored == time
}

// queueTable returns the eviction queue that a record belongs in.
func queueTable(r *blob.Record) string {
	if r.IsCopy() {
		return TableCopies
	}
	return TableUploads
}

// EachRecord visits the records of one shard, absent ones too, in the order of their hashes.
func (t Tables) EachRecord(shard byte, visit func(*blob.Record)) error {
	cursor := t.Table(TableBlobs).Cursor()
	for key, value := cursor.Seek([]byte{shard}); len(key) > 0 && key[0] == shard; key, value = cursor.Next() {
		r, err := DecodeRecord(key, value)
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

// LastBefore returns the latest position in an ordered table that is before a given one, or false
// if there is none.
func (t Tables) LastBefore(table string, p Position) (Position, bool) {
	c := newReverseCursor(t, table, nil, p)
	return c.at, !c.done
}

// Newest returns the stored time of the newest blob, in Unix nanoseconds, or 0 if there is
// none.
func (t Tables) Newest() int64 { return t.NewestBefore(End) }

// NewestBefore is Newest for the blobs before a position in the queues.
func (t Tables) NewestBefore(p Position) int64 {
	upload, _ := t.LastBefore(TableUploads, p)
	cached, _ := t.LastBefore(TableCopies, p)
	return max(upload.Time, cached.Time)
}

// LastSince returns the latest time before limit at which a blob got a state other than Held, in
// Unix nanoseconds, or 0 if there is none.
func (t Tables) LastSince(state blob.State, limit time.Time) int64 {
	last, _ := t.LastBefore(stateTables[state], Position{Time: limit.UnixNano()})
	return last.Time
}

// tableKey is a key with no value in one table, such as those by which the ordered tables
// point at a record.
type tableKey struct{ table, key string }

// tableKeys returns the keys that a record should have in the ordered tables. A nil record has none. Of
// the keys in the owners' lists, it returns only those for these claims.
func (t Tables) tableKeys(r *blob.Record, claims []blob.StoredClaim) (keys []tableKey) {
	if r == nil {
		return nil
	}
	add := func(table string, prefix []byte, time int64, belongs bool) {
		if belongs {
			keys = append(keys, tableKey{table, string(Position{Time: time, Hash: r.Hash}.Key(prefix))})
		}
	}
	add(queueTable(r), nil, r.Stored, !r.IsAbsent())
	add(stateTables[r.State], nil, r.Since, r.State != blob.Held)
	add(TableUnlisted, nil, r.Stored, t.listed.isUnlisted(r))
	add(TableExpiry, nil, r.NextExpiry(), r.NextExpiry() != 0)
	for _, c := range claims {
		add(tableOwned, c.Owner[:], c.Made, c.Owner != blob.Owner{})
	}
	return keys
}

// changedClaims returns the claims that leave the owners' lists and usage when a record changes from
// old to updated, and those that enter them. It leaves out the claims that keep their order, so
// that one more owner of a blob costs few writes however many it has.
func changedClaims(old, updated *blob.Record) (leaving, entering []blob.StoredClaim) {
	if old = blob.Present(old); old != nil {
		leaving = old.Claims
	}
	if updated = blob.Present(updated); updated != nil {
		entering = updated.Claims
	}
	if old == nil || updated == nil || old.Files[0].Size != updated.Files[0].Size {
		return leaving, entering
	}
	var left []blob.StoredClaim
	for _, c := range leaving {
		if len(entering) > 0 && entering[0] == c {
			entering = entering[1:]
		} else {
			left = append(left, c)
		}
	}
	return left, entering
}

// Replace changes a blob's record from old to updated, and with it the ordered tables and
// the owners' usage. old is nil for a new blob, and updated for a removed one. The caller
// updates the Totals.
func (t Tables) Replace(old, updated *blob.Record) error {
	leaving, entering := changedClaims(old, updated)
	delta := UsageByOwner{}
	delta.add(old, leaving, -1)
	delta.add(updated, entering, +1)
	err := t.addOwnerUsage(delta)
	stale := map[tableKey]bool{}
	for _, e := range t.tableKeys(old, leaving) {
		stale[e] = true
	}
	for _, e := range t.tableKeys(updated, entering) {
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
	return errors.Join(err, t.Table(TableBlobs).Put(updated.Hash[:], EncodeRecord(updated)))
}

func (t Tables) insert(e tableKey) error { return t.Table(e.table).Put([]byte(e.key), []byte{}) }

func (t Tables) has(e tableKey) bool {
	key, _ := t.Table(e.table).Cursor().Seek([]byte(e.key))
	return string(key) == e.key
}
