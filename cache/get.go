package cache

import (
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// Blob is an open blob. Its File stays readable whatever becomes of the blob,
// and the caller closes it.
type Blob struct {
	Info
	File *os.File

	path string
	stat fs.FileInfo
}

// maxOpenAttempts covers a blob that Almond left under several names, some of them damaged.
const maxOpenAttempts = 16

// Get opens a blob, or returns ErrNotFound. It does not change the blob's place
// in the queue. A file that the store did not write is hashed first.
func (s *Store) Get(h Hash) (opened *Blob, err error) {
	if s.Blocked(h) {
		return nil, fmt.Errorf("%w: %w", ErrNotFound, ErrBlocked)
	}
	err = retryAfterRebuild(func() error {
		opened, err = s.get(h)
		return err
	})
	return opened, err
}

// Holds reports whether a blob is indexed and has not ended. Unlike Get it opens and hashes nothing.
func (s *Store) Holds(h Hash) bool {
	r, err := s.find(h)
	return err == nil && s.isVisible(r, s.options.Now()) || s.InBucket(h)
}

// isVisible reports whether clients may see a blob. Its record, which may be nil,
// outlasts its end until the cleanup, and its block until the takedown.
func (s *Store) isVisible(r *blob.Record, now time.Time) bool {
	return r != nil && !r.Expired(now, s.options.MaxAge) && !s.Blocked(r.Hash)
}

func (s *Store) get(h Hash) (*Blob, error) {
	for range maxOpenAttempts {
		r, file, stat, err := s.open(h)
		if err != nil {
			return nil, err
		}
		path := r.Path()
		if r.Verified && stat.Size() == r.Files[0].Size {
			return s.opened(r, &Blob{File: file, path: path, stat: stat})
		}
		v, err := s.verifyNow(r, file, stat)
		if err == nil && v.intact {
			return s.opened(v.appliedTo(r), &Blob{File: file, path: path, stat: stat})
		}
		if _ = file.Close(); err != nil {
			return nil, err
		}
	}
	return nil, fmt.Errorf("the files of %s are damaged", h)
}

func (s *Store) open(h Hash) (*blob.Record, *os.File, fs.FileInfo, error) {
	r, err := s.find(h)
	if err != nil {
		return nil, nil, nil, err
	}
	if r == nil || r.Expired(s.options.Now(), s.options.MaxAge) {
		return nil, nil, nil, ErrNotFound
	}
	file, stat, err := s.openFile(r)
	if disk.IsNotExist(err) {
		return s.reconcileAndOpen(h)
	}
	return r, file, stat, err
}

// reconcileAndOpen is for a file that was not where the index said. Between two
// changes nothing can move it, so one that is still missing is really gone.
func (s *Store) reconcileAndOpen(h Hash) (r *blob.Record, file *os.File, stat fs.FileInfo, err error) {
	names, err := disk.ReadShard(s.root.Root, h[0])
	if err != nil {
		return nil, nil, nil, err
	}
	err = s.update(func(b *batch) (err error) {
		if err = b.reconcile(h, names[h]); err != nil {
			return err
		}
		if r, err = b.visibleRecord(h); err == nil {
			file, stat, err = s.openFile(r)
		}
		return err
	})
	if file != nil {
		err = nil // a commit that failed takes nothing from an open file
	}
	return r, file, stat, err
}

func (s *Store) openFile(r *blob.Record) (*os.File, fs.FileInfo, error) {
	return s.root.OpenBlob(r.Path())
}

// find returns a blob's record, or nil. Where the scan has not been yet, it
// looks in the folder too.
func (s *Store) find(h Hash) (*blob.Record, error) {
	var r *blob.Record
	var scanned bool
	lookUp := func(x *index.Index) error {
		// Read first: the scan may finish between the look-up and this flag.
		scanned = x.Scanned[h[0]].Load()
		return x.View(func(t index.Tables) (err error) {
			r, err = t.Record(h)
			return err
		})
	}
	if err := s.withIndex(lookUp); err != nil || r != nil || scanned {
		return r, err
	}
	names, err := disk.ReadShard(s.root.Root, h[0])
	if err != nil || len(names[h]) == 0 {
		return nil, err
	}
	if err := s.update(func(b *batch) error { return b.reconcile(h, names[h]) }); err != nil {
		return nil, err
	}
	err = s.withIndex(lookUp)
	return r, err
}

func (s *Store) info(r *blob.Record) Info { return s.claimInfo(r, r.MergedClaim()) }

func (s *Store) claimInfo(r *blob.Record, c blob.StoredClaim) Info {
	return r.Info(c, s.options.MaxAge)
}
