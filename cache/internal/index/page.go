package index

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// ErrUnknownCursor means that a Query's After is not in the list, and did not leave it recently.
var ErrUnknownCursor = errors.New("the cursor names no blob in this list")

// Query selects a page of a list. cache.Query has the same fields, and describes them.
type Query struct {
	Owner        *blob.Owner
	Since, Until time.Time
	After        *blob.Hash
	AfterStored  time.Time
	Limit        int
}

// owner returns the owner of the list, or the zero Owner for the list of all blobs.
func (q Query) owner() blob.Owner {
	if q.Owner == nil {
		return blob.Owner{}
	}
	return *q.Owner
}

// Describer returns a list's entry for a blob with the times of one claim, or false to leave the
// blob out. place is the index that the entry would have in the page. The record and its slices are
// overwritten after the call.
type Describer func(place int, r *blob.Record, c blob.StoredClaim) (blob.Info, bool)

// List returns the page of blobs that q selects, newest first, and whether more follow it. It leaves
// out expired claims, and notes the page in tombstones.
func (t Tables) List(q Query, tombstones *Tombstones, now time.Time, describe Describer) (page []blob.Info, more bool, err error) {
	start, err := t.pageStart(q, tombstones, now)
	if err != nil {
		return nil, false, err
	}
	list, records := NewListIterator(t, q.Owner, start), recordReader{tables: t, cursor: t.Table(TableBlobs).Cursor()}
	for table, at := list.Next(); table != "" && at.Time/int64(time.Second) >= q.Since.Unix(); table, at = list.Next() {
		r, err := records.read(table, at)
		if err != nil {
			return nil, false, err
		}
		claim := r.MergedClaim()
		if q.Owner != nil {
			claim, _ = r.ClaimOf(*q.Owner)
		}
		if claim.Expired(now) {
			continue
		}
		info, ok := describe(len(page), r, claim)
		if !ok {
			continue
		}
		if more = len(page) >= q.Limit; more {
			break
		}
		if len(page) == cap(page) { // append would grow a long page by only a quarter
			page = slices.Grow(page, min(len(page), q.Limit-len(page)))
		}
		page = append(page, info)
	}
	tombstones.addPage(page, q.owner(), now)
	return page, more, nil
}

// pageStart returns the position just after the newest blob that q's page may hold, from its Until
// and After.
func (t Tables) pageStart(q Query, tombstones *Tombstones, now time.Time) (Position, error) {
	start := End
	if until := q.Until.Unix(); !q.Until.IsZero() && until < math.MaxInt64/int64(time.Second) {
		start.Time = max(until+1, 0) * int64(time.Second)
	}
	if q.After == nil {
		return start, nil
	}
	at, err := t.cursorTime(q, tombstones, now)
	if cursor := (Position{Time: at, Hash: *q.After}); cursor.Before(start) {
		start = cursor
	}
	return start, err
}

// cursorTime returns the time at which the caller saw q.After in the list. Uploading a blob again
// moves it to the list's front, so its present time is the answer only if nothing better is known.
func (t Tables) cursorTime(q Query, tombstones *Tombstones, now time.Time) (int64, error) {
	if !q.AfterStored.IsZero() {
		return max(q.AfterStored.UnixNano(), 0), nil
	}
	entry := listEntry{*q.After, q.owner()}
	if at, ok := tombstones.endedPageAt(entry, now); ok {
		return at, nil
	}
	r, err := t.Record(entry.hash)
	if err != nil {
		return 0, err
	}
	if at, ok := ListedAt(r, entry.owner); ok {
		return at, nil
	}
	if at, ok := tombstones.removedFrom(entry); ok {
		return at, nil
	}
	return 0, ErrUnknownCursor
}

// recordReader reads one record after another into the same memory, so that what a list allocates
// does not grow with its blobs' owners.
type recordReader struct {
	tables Tables
	cursor *bolt.Cursor
	record blob.Record
	// hash is the key that is sought. As a local variable it would be allocated at each read.
	hash blob.Hash
}

// read is Tables.RecordAt, but its result is valid only until the next call.
func (r *recordReader) read(table string, at Position) (*blob.Record, error) {
	r.hash = at.Hash
	key, value := r.cursor.Seek(r.hash[:])
	if bytes.Equal(key, r.hash[:]) && decodeRecordInto(&r.record, key, value) == nil && isAt(&r.record, table, at.Time) {
		return &r.record, nil
	}
	return r.tables.RecordAt(table, at) // which says what is wrong
}
