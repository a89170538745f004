package cache

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	bolt "go.etcd.io/bbolt"
)

const (
	tableMeta    = "meta"    // keyVersion, keySummary
	tableBlobs   = "blobs"   // hash -> record
	tableUploads = "uploads" // stored, hash: the queue of claimed blobs
	tableCopies  = "copies"  // stored, hash: the queue of cached copies
	tableExpiry  = "expiry"  // a blob's next expiry, hash
	tableOwned   = "owned"   // owner, claim time, hash
	tableRejects = "rejects" // path, size, mtime of files that do not hash to their name
	tableUsage   = "usage"   // owner -> the bytes and files that it has claims on

	keyVersion = "version"
	keyTotals  = "summary"
)

var allTables = []string{tableMeta, tableBlobs, tableUploads, tableCopies, tableExpiry, tableOwned, tableRejects, tableUsage}

// tables reads and writes the buckets of the index within one transaction.
type tables struct {
	// root is the transaction itself, or the bucket of the catalog.
	root interface {
		Bucket(name []byte) *bolt.Bucket
	}
}

func (t tables) table(name string) *bolt.Bucket { return t.root.Bucket([]byte(name)) }

// record returns nil for a blob that is not indexed.
func (t tables) record(h Hash) (*record, error) {
	value := t.table(tableBlobs).Get(h[:])
	if value == nil {
		return nil, nil
	}
	return decodeRecord(h[:], value)
}

// recordAt returns the record that a key in an ordered bucket promises.
func (t tables) recordAt(table string, p position) (*record, error) {
	r, err := t.record(p.hash)
	if err == nil && (r == nil || !r.isAt(table, p.time)) {
		return nil, fmt.Errorf("%w: %s is in %s without a record to match", errIndexDamaged, p.hash, table)
	}
	return r, err
}

func (r *record) isAt(table string, time int64) bool {
	switch table {
	case tableExpiry:
		return r.nextExpiry() == time
	case tableOwned:
		return slices.ContainsFunc(r.claims, func(c storedClaim) bool { return c.made == time })
	}
	return r.queueTable() == table && r.stored == time
}

func (r *record) queueTable() string {
	if r.isCopy() {
		return tableCopies
	}
	return tableUploads
}

func (t tables) eachRecord(shard byte, visit func(*record)) error {
	cursor := t.table(tableBlobs).Cursor()
	for key, value := cursor.Seek([]byte{shard}); len(key) > 0 && key[0] == shard; key, value = cursor.Next() {
		r, err := decodeRecord(key, value)
		if err != nil {
			return err
		}
		visit(r)
	}
	return nil
}

func (t tables) totals() (storeTotals, error) {
	return decodeTotals(t.table(tableMeta).Get([]byte(keyTotals)))
}

func (t tables) putTotals(s storeTotals) error {
	return t.table(tableMeta).Put([]byte(keyTotals), s.encode())
}

// first returns the earliest place in an ordered bucket.
func (t tables) first(table string) (position, bool) {
	key, _ := t.table(table).Cursor().First()
	return positionOfKey(key), key != nil
}

// newest returns the time at the back of the queues, or 0.
func (t tables) newest() int64 {
	upload, _ := t.table(tableUploads).Cursor().Last()
	cached, _ := t.table(tableCopies).Cursor().Last()
	return max(positionOfKey(upload).time, positionOfKey(cached).time)
}

// tableKey is a key by which an ordered bucket points at a record.
type tableKey struct{ table, key string }

func (r *record) tableKeys() []tableKey {
	if r == nil {
		return nil
	}
	entries := []tableKey{{r.queueTable(), string(position{r.stored, r.hash}.key(nil))}}
	if expiry := r.nextExpiry(); expiry != 0 {
		entries = append(entries, tableKey{tableExpiry, string(position{expiry, r.hash}.key(nil))})
	}
	for _, c := range r.claims {
		if c.owner != (Owner{}) {
			entries = append(entries, tableKey{tableOwned, string(position{c.made, r.hash}.key(c.owner[:]))})
		}
	}
	return entries
}

// replace turns the record old into updated in every bucket. Either may be nil.
func (t tables) replace(old, updated *record) error {
	delta := usageByOwner{}
	delta.add(old, -1)
	delta.add(updated, +1)
	err := t.addOwnerUsage(delta)
	stale := map[tableKey]bool{}
	for _, e := range old.tableKeys() {
		stale[e] = true
	}
	for _, e := range updated.tableKeys() {
		if !stale[e] {
			err = errors.Join(err, t.insert(e))
		}
		delete(stale, e)
	}
	for e := range stale {
		err = errors.Join(err, t.table(e.table).Delete([]byte(e.key)))
	}
	if updated == nil {
		return errors.Join(err, t.table(tableBlobs).Delete(old.hash[:]))
	}
	return errors.Join(err, t.table(tableBlobs).Put(updated.hash[:], updated.encode()))
}

func (t tables) insert(e tableKey) error { return t.table(e.table).Put([]byte(e.key), []byte{}) }

func (t tables) has(e tableKey) bool {
	key, _ := t.table(e.table).Cursor().Seek([]byte(e.key))
	return string(key) == e.key
}

// rejectKey includes size and mtime, so that a mended file is looked at again.
func rejectKey(path string, file fs.FileInfo) tableKey {
	return tableKey{tableRejects, string(appendNumbers(appendBytes(nil, path), file.Size(), file.ModTime().UnixNano()))}
}

// audit reads the whole index and returns the first fault in it.
func (t tables) audit() error {
	totals, err := t.totals()
	if err != nil {
		return err
	}
	counted, queued := storeTotals{complete: totals.complete}, true
	var claimed int64 // less what is charged, in one sum so that the audit needs no table of owners
	for shard := range shardCount {
		err := t.eachRecord(byte(shard), func(r *record) {
			counted.add(r, +1)
			for _, c := range r.claims {
				if c.owner != (Owner{}) {
					claimed += r.files[0].size
				}
			}
			queued = queued && t.has(r.tableKeys()[0])
		})
		if err != nil {
			return err
		}
	}
	err = t.table(tableUsage).ForEach(func(key, value []byte) error {
		used, err := decodeUsage(key, value)
		claimed -= used.Bytes
		return err
	})
	if err != nil {
		return err
	}
	if counted != totals || !queued || claimed != 0 {
		return fmt.Errorf("%w: its records do not match its totals or queues", errIndexDamaged)
	}
	for _, table := range []string{tableUploads, tableCopies, tableExpiry, tableOwned} {
		err := t.table(table).ForEach(func(key, _ []byte) error {
			_, err := t.recordAt(table, positionOfKey(key))
			return err
		})
		if err != nil {
			return err
		}
	}
	return t.table(tableRejects).ForEach(func(_, _ []byte) error { return nil })
}
