package index

import (
	"errors"
	"fmt"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

const (
	TableMeta    = "meta"    // keyVersion, keySummary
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

// Tables reads and writes the buckets of the index within one transaction.
type Tables struct {
	// root is the transaction itself, or the bucket of the catalog.
	root interface {
		Bucket(name []byte) *bolt.Bucket
	}
}

func (t Tables) Table(name string) *bolt.Bucket { return t.root.Bucket([]byte(name)) }

// Record returns nil for a blob that is not indexed.
func (t Tables) Record(h blob.Hash) (*blob.Record, error) {
	value := t.Table(TableBlobs).Get(h[:])
	if value == nil {
		return nil, nil
	}
	return decodeRecord(h[:], value)
}

// RecordAt returns the record that a key in an ordered bucket promises.
func (t Tables) RecordAt(table string, p Position) (*blob.Record, error) {
	r, err := t.Record(p.Hash)
	if err == nil && (r == nil || !isAt(r, table, p.Time)) {
		return nil, fmt.Errorf("%w: %s is in %s without a record to match", ErrDamaged, p.Hash, table)
	}
	return r, err
}

func isAt(r *blob.Record, table string, time int64) bool {
	switch table {
	case TableExpiry:
		return r.NextExpiry() == time
	case tableOwned:
		return slices.ContainsFunc(r.Claims, func(c blob.StoredClaim) bool { return c.Made == time })
	}
	return queueTable(r) == table && r.Stored == time
}

func queueTable(r *blob.Record) string {
	if r.IsCopy() {
		return TableCopies
	}
	return TableUploads
}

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

// First returns the earliest place in an ordered bucket.
func (t Tables) First(table string) (Position, bool) {
	key, _ := t.Table(table).Cursor().First()
	return PositionOfKey(key), key != nil
}

// Newest returns the time at the back of the queues, or 0.
func (t Tables) Newest() int64 {
	upload, _ := t.Table(TableUploads).Cursor().Last()
	cached, _ := t.Table(TableCopies).Cursor().Last()
	return max(PositionOfKey(upload).Time, PositionOfKey(cached).Time)
}

// tableKey is a key by which an ordered bucket points at a record.
type tableKey struct{ table, key string }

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

// Replace turns the record old into updated in every bucket. Either may be nil.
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
