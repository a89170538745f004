package cache

import (
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// ErrUnknownCursor means that a Query's After is not in the list.
var ErrUnknownCursor = index.ErrUnknownCursor

// Query selects a page of blobs.
type Query struct {
	// Owner limits the page, if set, to the blobs that this owner has a claim on.
	Owner *Owner
	// Since and Until bound Info.Stored, by whole seconds and inclusively. Zero is no bound.
	Since, Until time.Time
	// After, if set, is the last blob of the page before.
	After *Hash
	// AfterStored, if set, is the Info.Stored that After had in that page. The page then starts at
	// that place, whatever has become of After since.
	AfterStored time.Time
	// Limit is the most blobs that the page may hold.
	Limit int
}

// List returns a page of blobs, newest first, and whether more follow it. With a bucket it
// lists the bucket's blobs, and not the folder's.
func (s *Store) List(q Query) (page []Info, more bool, err error) {
	if q.Owner == nil {
		s.pending.Flush()
	}
	var untyped map[int]*blob.Record
	err = s.backend.viewList(func(t index.Tables) (err error) {
		now := s.options.Now()
		untyped = map[int]*blob.Record{}
		page, more, err = t.List(index.Query(q), &s.tombstones, now, func(place int, r *blob.Record, c blob.StoredClaim) (Info, bool) {
			if !s.isVisible(r, now) {
				return Info{}, false
			}
			if r.MediaType == "" && place < q.Limit {
				untyped[place] = &blob.Record{Hash: r.Hash, Files: slices.Clone(r.Files)}
			}
			return s.claimInfo(r, c), true
		})
		return err
	})
	if err != nil {
		return nil, false, err
	}
	for i, r := range untyped {
		page[i].Type = s.backend.guessType(r)
	}
	return page, more, nil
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
