package cache

import (
	"bytes"
	"errors"
	"math"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/internal/mediatype"
)

// ErrUnknownCursor means that a Query's After is not in the list.
var ErrUnknownCursor = errors.New("the cursor names no blob in this list")

// Query selects a page of blobs.
type Query struct {
	// Owner, if set, keeps to the blobs that this owner has a claim on.
	Owner *Owner
	// Since and Until bound Info.Stored, by whole seconds and inclusively. Zero is no bound.
	Since, Until time.Time
	// After, if set, is the last blob of the page before.
	After *Hash
	// Limit is the most blobs that the page may hold.
	Limit int
}

// List returns a page of blobs, newest first, and whether more follow it. With a bucket it lists that.
func (s *Store) List(q Query) (page []Info, more bool, err error) {
	var untyped map[int]*record
	view, typeOf := s.viewWhenReady, s.sniffType
	if s.remote != nil {
		view, typeOf = s.remote.viewWhenComplete, (*record).typeByName
	}
	err = view(func(t tables) error {
		page, more, untyped = nil, false, map[int]*record{}
		return s.eachListed(t, q, func(r *record, info Info) bool {
			if more = len(page) >= q.Limit; more {
				return false
			}
			if info.Type == "" {
				untyped[len(page)] = r
			}
			page = append(page, info)
			return true
		})
	})
	for i, r := range untyped {
		page[i].Type = typeOf(r)
	}
	return page, more, err
}

func (s *Store) viewWhenReady(read func(tables) error) error {
	return retryAfterRebuild(func() error {
		if err := s.awaitIndex(); err != nil {
			return err
		}
		return s.withIndex(func(x *indexFile) error {
			if !x.isReady() {
				return errIndexReplaced
			}
			return x.view(read)
		})
	})
}

// sniffType gives the type of an adopted file that is still waiting to be verified.
func (s *Store) sniffType(r *record) string {
	file, _, err := s.openFile(r)
	if err != nil {
		return mediatype.Unknown
	}
	defer file.Close()
	return typeOfFile(r, file)
}

// eachListed visits the live blobs that q selects, newest first, while visit returns true.
func (s *Store) eachListed(t tables, q Query, visit func(*record, Info) bool) error {
	start, err := s.pageStart(t, q)
	if err != nil {
		return err
	}
	var cursors []*reverseCursor
	if q.Owner != nil {
		cursors = []*reverseCursor{newReverseCursor(t, tableOwned, q.Owner[:], start)}
	} else {
		cursors = []*reverseCursor{newReverseCursor(t, tableUploads, nil, start), newReverseCursor(t, tableCopies, nil, start)}
	}
	now := s.options.Now()
	for l := newestCursor(cursors); l != nil; l = newestCursor(cursors) {
		if l.at.time/int64(time.Second) < q.Since.Unix() {
			return nil
		}
		r, err := t.recordAt(l.table, l.at)
		if err != nil {
			return err
		}
		l.moveTo(l.cursor.Prev())
		listed := r.mergedClaim()
		if q.Owner != nil {
			listed, _ = r.claimOf(*q.Owner)
		}
		if !listed.expired(now) && s.isVisible(r, now) && !visit(r, s.claimInfo(r, listed)) {
			return nil
		}
	}
	return nil
}

// pageStart returns the place that all of the page comes before.
func (s *Store) pageStart(t tables, q Query) (position, error) {
	start := position{time: math.MaxInt64}
	if until := q.Until.Unix(); !q.Until.IsZero() && until < math.MaxInt64/int64(time.Second) {
		start.time = max(until+1, 0) * int64(time.Second)
	}
	if q.After == nil {
		return start, nil
	}
	r, err := t.record(*q.After)
	if err != nil {
		return start, err
	}
	where := listEntry{hash: *q.After}
	if q.Owner != nil {
		where.owner = *q.Owner
	}
	at, ok := r.listedAt(where)
	if !ok {
		at, ok = s.tombstones.timeOf(where)
	}
	if !ok {
		return start, ErrUnknownCursor
	}
	if cursor := (position{at, *q.After}); cursor.before(start) {
		return cursor, nil
	}
	return start, nil
}

// reverseCursor walks backwards through the keys of one bucket that have a prefix.
type reverseCursor struct {
	table  string
	prefix []byte
	cursor *bolt.Cursor
	at     position
	done   bool
}

func newReverseCursor(t tables, table string, prefix []byte, start position) *reverseCursor {
	l := &reverseCursor{table: table, prefix: prefix, cursor: t.table(table).Cursor()}
	if key, _ := l.cursor.Seek(start.key(prefix)); key == nil {
		l.moveTo(l.cursor.Last())
	} else {
		l.moveTo(l.cursor.Prev())
	}
	return l
}

func (l *reverseCursor) moveTo(key, _ []byte) {
	l.at, l.done = positionOfKey(key), key == nil || !bytes.HasPrefix(key, l.prefix)
}

func newestCursor(cursors []*reverseCursor) (newest *reverseCursor) {
	for _, l := range cursors {
		if !l.done && (newest == nil || newest.at.before(l.at)) {
			newest = l
		}
	}
	return newest
}
