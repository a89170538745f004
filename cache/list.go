package cache

import (
	"errors"
	"math"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// ErrUnknownCursor means that a Query's After is not in the list.
var ErrUnknownCursor = errors.New("the cursor names no blob in this list")

// Query selects a page of blobs.
type Query struct {
	// Owner limits the page, if set, to the blobs that this owner has a claim on.
	Owner *Owner
	// Since and Until bound Info.Stored, by whole seconds and inclusively. Zero is no bound.
	Since, Until time.Time
	// After, if set, is the last blob of the page before.
	After *Hash
	// Limit is the most blobs that the page may hold.
	Limit int
}

// List returns a page of blobs, newest first, and whether more follow it. With a bucket it
// lists the bucket's blobs, and not the folder's.
func (s *Store) List(q Query) (page []Info, more bool, err error) {
	var untyped map[int]*blob.Record
	err = s.backend.viewList(func(t index.Tables) error {
		page, more, untyped = nil, false, map[int]*blob.Record{}
		return s.eachListed(t, q, func(r *blob.Record, info Info) bool {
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
		page[i].Type = s.backend.guessType(r)
	}
	return page, more, err
}

// viewWhenReady calls read in a read transaction, once the index knows every blob. It
// returns ErrIndexing if that takes too long.
func (s *Store) viewWhenReady(read func(index.Tables) error) error {
	return retryAfterRebuild(func() error {
		if err := s.awaitIndex(); err != nil {
			return err
		}
		return s.withIndex(func(x *index.Index) error {
			if !x.IsReady() {
				return errIndexReplaced
			}
			return x.View(read)
		})
	})
}

// eachListed visits the visible blobs that q selects, newest first, for as long as visit
// returns true.
func (s *Store) eachListed(t index.Tables, q Query, visit func(*blob.Record, Info) bool) error {
	start, err := s.pageStart(t, q)
	if err != nil {
		return err
	}
	list := index.NewListIterator(t, q.Owner, start)
	now := s.options.Now()
	for table, at := list.Next(); table != ""; table, at = list.Next() {
		if at.Time/int64(time.Second) < q.Since.Unix() {
			return nil
		}
		r, err := t.RecordAt(table, at)
		if err != nil {
			return err
		}
		listed := r.MergedClaim()
		if q.Owner != nil {
			listed, _ = r.ClaimOf(*q.Owner)
		}
		if !listed.Expired(now) && s.isVisible(r, now) && !visit(r, s.claimInfo(r, listed)) {
			return nil
		}
	}
	return nil
}

// pageStart returns the position just after the newest blob that q's page may hold, from
// its Until and After. It returns ErrUnknownCursor if After is not in the list and did not
// leave it recently.
func (s *Store) pageStart(t index.Tables, q Query) (index.Position, error) {
	start := index.Position{Time: math.MaxInt64}
	if until := q.Until.Unix(); !q.Until.IsZero() && until < math.MaxInt64/int64(time.Second) {
		start.Time = max(until+1, 0) * int64(time.Second)
	}
	if q.After == nil {
		return start, nil
	}
	r, err := t.Record(*q.After)
	if err != nil {
		return start, err
	}
	var owner Owner
	if q.Owner != nil {
		owner = *q.Owner
	}
	at, ok := index.ListedAt(r, owner)
	if !ok {
		at, ok = s.tombstones.TimeOf(*q.After, owner)
	}
	if !ok {
		return start, ErrUnknownCursor
	}
	if cursor := (index.Position{Time: at, Hash: *q.After}); cursor.Before(start) {
		return cursor, nil
	}
	return start, nil
}
