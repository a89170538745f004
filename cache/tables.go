package cache

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	bolt "go.etcd.io/bbolt"
)

const (
	bucketMeta    = "meta"    // keyVersion, keySummary
	bucketBlobs   = "blobs"   // hash -> record
	bucketUploads = "uploads" // stored, hash: the queue of claimed blobs
	bucketCopies  = "copies"  // stored, hash: the queue of cached copies
	bucketExpiry  = "expiry"  // a blob's next expiry, hash
	bucketOwned   = "owned"   // owner, claim time, hash
	bucketRejects = "rejects" // path, size, mtime of files that do not hash to their name
	bucketUsage   = "usage"   // owner -> the bytes and files that it has claims on

	keyVersion = "version"
	keySummary = "summary"
)

var allBuckets = []string{bucketMeta, bucketBlobs, bucketUploads, bucketCopies, bucketExpiry, bucketOwned, bucketRejects, bucketUsage}

// tables reads and writes the buckets of the index within one transaction.
type tables struct {
	// root is the transaction itself, or the bucket of the catalog.
	root interface {
		Bucket(name []byte) *bolt.Bucket
	}
}

func (t tables) bucket(name string) *bolt.Bucket { return t.root.Bucket([]byte(name)) }

// record returns nil for a blob that is not indexed.
func (t tables) record(h Hash) (*record, error) {
	value := t.bucket(bucketBlobs).Get(h[:])
	if value == nil {
		return nil, nil
	}
	return decodeRecord(h[:], value)
}

// recordAt returns the record that a key in an ordered bucket promises.
func (t tables) recordAt(bucket string, p place) (*record, error) {
	r, err := t.record(p.hash)
	if err == nil && (r == nil || !r.standsAt(bucket, p.time)) {
		return nil, fmt.Errorf("%w: %s is in %s without a record to match", errIndexDamaged, p.hash, bucket)
	}
	return r, err
}

func (r *record) standsAt(bucket string, time int64) bool {
	switch bucket {
	case bucketExpiry:
		return r.nextExpiry() == time
	case bucketOwned:
		return slices.ContainsFunc(r.claims, func(c claim) bool { return c.made == time })
	}
	return r.queue() == bucket && r.stored == time
}

func (r *record) queue() string {
	if r.isCopy() {
		return bucketCopies
	}
	return bucketUploads
}

func (t tables) eachRecord(shard byte, visit func(*record)) error {
	cursor := t.bucket(bucketBlobs).Cursor()
	for key, value := cursor.Seek([]byte{shard}); len(key) > 0 && key[0] == shard; key, value = cursor.Next() {
		r, err := decodeRecord(key, value)
		if err != nil {
			return err
		}
		visit(r)
	}
	return nil
}

func (t tables) summary() (summary, error) {
	return decodeSummary(t.bucket(bucketMeta).Get([]byte(keySummary)))
}

func (t tables) putSummary(s summary) error {
	return t.bucket(bucketMeta).Put([]byte(keySummary), s.encode())
}

// first returns the earliest place in an ordered bucket.
func (t tables) first(bucket string) (place, bool) {
	key, _ := t.bucket(bucket).Cursor().First()
	return placeOfKey(key), key != nil
}

// newest returns the time at the back of the queues, or 0.
func (t tables) newest() int64 {
	upload, _ := t.bucket(bucketUploads).Cursor().Last()
	cached, _ := t.bucket(bucketCopies).Cursor().Last()
	return max(placeOfKey(upload).time, placeOfKey(cached).time)
}

// entry is a key by which an ordered bucket points at a record.
type entry struct{ bucket, key string }

func (r *record) entries() []entry {
	if r == nil {
		return nil
	}
	entries := []entry{{r.queue(), string(place{r.stored, r.hash}.key(nil))}}
	if expiry := r.nextExpiry(); expiry != 0 {
		entries = append(entries, entry{bucketExpiry, string(place{expiry, r.hash}.key(nil))})
	}
	for _, c := range r.claims {
		if c.owner != (Owner{}) {
			entries = append(entries, entry{bucketOwned, string(place{c.made, r.hash}.key(c.owner[:]))})
		}
	}
	return entries
}

// replace turns the record old into updated in every bucket. Either may be nil.
func (t tables) replace(old, updated *record) error {
	owed := charges{}
	owed.add(old, -1)
	owed.add(updated, +1)
	err := t.charge(owed)
	stale := map[entry]bool{}
	for _, e := range old.entries() {
		stale[e] = true
	}
	for _, e := range updated.entries() {
		if !stale[e] {
			err = errors.Join(err, t.insert(e))
		}
		delete(stale, e)
	}
	for e := range stale {
		err = errors.Join(err, t.bucket(e.bucket).Delete([]byte(e.key)))
	}
	if updated == nil {
		return errors.Join(err, t.bucket(bucketBlobs).Delete(old.hash[:]))
	}
	return errors.Join(err, t.bucket(bucketBlobs).Put(updated.hash[:], updated.encode()))
}

func (t tables) insert(e entry) error { return t.bucket(e.bucket).Put([]byte(e.key), []byte{}) }

func (t tables) has(e entry) bool {
	key, _ := t.bucket(e.bucket).Cursor().Seek([]byte(e.key))
	return string(key) == e.key
}

// rejectEntry includes size and mtime, so that a mended file is looked at again.
func rejectEntry(path string, file fs.FileInfo) entry {
	return entry{bucketRejects, string(appendNumbers(appendBytes(nil, path), file.Size(), file.ModTime().UnixNano()))}
}

// audit reads the whole index and returns the first fault in it.
func (t tables) audit() error {
	totals, err := t.summary()
	if err != nil {
		return err
	}
	counted, queued := summary{complete: totals.complete}, true
	var claimed int64 // less what is charged, in one sum so that the audit needs no table of owners
	for shard := range shardCount {
		err := t.eachRecord(byte(shard), func(r *record) {
			counted.add(r, +1)
			for _, c := range r.claims {
				if c.owner != (Owner{}) {
					claimed += r.files[0].size
				}
			}
			queued = queued && t.has(r.entries()[0])
		})
		if err != nil {
			return err
		}
	}
	err = t.bucket(bucketUsage).ForEach(func(key, value []byte) error {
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
	for _, bucket := range []string{bucketUploads, bucketCopies, bucketExpiry, bucketOwned} {
		err := t.bucket(bucket).ForEach(func(key, _ []byte) error {
			_, err := t.recordAt(bucket, placeOfKey(key))
			return err
		})
		if err != nil {
			return err
		}
	}
	return t.bucket(bucketRejects).ForEach(func(_, _ []byte) error { return nil })
}
