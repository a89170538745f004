package cache

import (
	"cmp"
	"errors"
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

// maxOpenAttempts is how many files one read tries, for a blob that Almond left under
// several names, some of them damaged.
const maxOpenAttempts = 16

// Get opens a blob in the folder, or returns ErrNotFound. It does not change the blob's
// place in the queue. A file that the store did not write, or did not sync, or that has been modified
// since, is hashed first.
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

// Holds reports whether a blob is in the folder or known to be in the bucket, and has
// neither expired nor been blocked. Unlike Get, it opens and hashes nothing.
func (s *Store) Holds(h Hash) bool {
	r, err := s.find(h)
	return err == nil && s.isVisible(r, s.options.Now()) || s.InBucket(h)
}

// isVisible reports whether clients may see a blob: r is not nil, has not expired and is
// not blocked. Reads must ask, since a record stays until the next cleanup or takedown.
func (s *Store) isVisible(r *blob.Record, now time.Time) bool {
	return r != nil && !s.hasEnded(r, now) && !s.Blocked(r.Hash)
}

// get opens a blob's file, and hashes it first if it is unverified or has been modified. After a
// damaged file it tries the blob's next one.
func (s *Store) get(h Hash) (*Blob, error) {
	for range maxOpenAttempts {
		r, file, stat, err := s.open(h)
		if err != nil {
			return nil, err
		}
		opened := &Blob{File: file, path: r.Path(), stat: stat}
		if r.State == blob.Held && r.Verified && r.IsUnmodified(stat) && !disk.IsUnsynced(stat) {
			return s.withInfo(r, opened)
		}
		var v verifyResult
		// A damaged file is hashed again only if something has touched it since.
		if r.State == blob.Held || r.FileTime != disk.ChangeTime(stat).UnixNano() {
			v, err = s.verifyNow(r, file, stat, nil)
		}
		if err == nil && v.intact {
			return s.withInfo(v.appliedTo(r), opened)
		}
		_ = file.Close()
		if err != nil || r.State == blob.Damaged {
			return nil, cmp.Or(err, errDamaged)
		}
	}
	return nil, fmt.Errorf("the files of %s are damaged", h)
}

// open returns the record and the open file of a blob that has not expired, or ErrNotFound.
// It does not verify the file.
func (s *Store) open(h Hash) (*blob.Record, *os.File, fs.FileInfo, error) {
	r, err := s.findAny(h)
	switch now := s.options.Now(); {
	case err != nil || r == nil:
		return nil, nil, nil, cmp.Or(err, ErrNotFound)
	case r.State == blob.Missing && s.root.Exists(r.Path()), r.State == blob.Held && s.redatedByFile(r, now) != nil:
		return s.reconcileAndOpen(h)
	case r.IsAbsent() || s.hasEnded(r, now):
		return nil, nil, nil, ErrNotFound
	}
	file, stat, err := s.openFile(r)
	if disk.IsNotExist(err) && r.State == blob.Damaged {
		return nil, nil, nil, errDamaged
	} else if disk.IsNotExist(err) {
		return s.reconcileAndOpen(h)
	}
	return r, file, stat, err
}

// reconcileAndOpen opens a blob whose file was not as the index said. It looks again from within a
// batch, where nothing can be renaming the file, so one that is still missing is really gone.
func (s *Store) reconcileAndOpen(h Hash) (r *blob.Record, file *os.File, stat fs.FileInfo, err error) {
	names, err := disk.ReadShard(s.root.Root, h[0])
	if err != nil {
		return nil, nil, nil, err
	}
	var changed bool
	err = s.update(func(b *batch) (err error) {
		if known, err := b.AnyRecord(h); known == nil && !b.totals.Complete {
			return cmp.Or(err, errIndexReplaced) // the new index must first look in the record log
		}
		saved := len(b.saved)
		if err = b.reconcile(h, names[h], nil); err == nil {
			r, err = b.visibleRecord(h)
		}
		changed = len(b.saved) > saved
		if err != nil {
			return err
		}
		if file, stat, err = s.openFile(r); disk.IsNotExist(err) {
			return errDamaged
		}
		return err
	})
	if changed {
		s.requestScan() // the cleanup after it warns of a missing file, and looks for others that are back
	}
	if file != nil {
		err = nil // an open file can be served even if the commit failed
	}
	return r, file, stat, err
}

// openFile opens the file that a record serves.
func (s *Store) openFile(r *blob.Record) (*os.File, fs.FileInfo, error) {
	return s.root.OpenBlob(r.Path())
}

// find returns a blob's record in the index, or nil if there is none or the blob is absent.
func (s *Store) find(h Hash) (*blob.Record, error) {
	r, err := s.findAny(h)
	return blob.Present(r), err
}

// findAny returns a blob's record in the index whatever its state, or nil. If the scan has not
// reached the blob's shard yet, it looks in the folder too, and indexes a file that it finds. It
// first waits for a copy of the blob that is being stored.
func (s *Store) findAny(h Hash) (*blob.Record, error) {
	s.pending.Await(h)
	var r *blob.Record
	var scanned bool
	lookUp := func(x *index.Index) (err error) {
		// Read the flag first, or the scan could add the record and finish just after the look-up.
		scanned = x.Scanned[h[0]].Load()
		r, err = x.LookUp(h)
		return err
	}
	if err := s.withIndex(lookUp); err != nil || r != nil || scanned {
		return r, err
	}
	names, err := disk.ReadShard(s.root.Root, h[0])
	if err != nil || len(names[h]) == 0 {
		return nil, err
	}
	logged, err := s.readRecordLog(h[0])
	if err != nil {
		return nil, err
	}
	if err := s.update(func(b *batch) error { return b.reconcile(h, names[h], logged[h]) }); err != nil {
		return nil, err
	}
	err = s.withIndex(lookUp)
	return r, err
}

// info describes a blob as a whole.
func (s *Store) info(r *blob.Record) Info { return s.claimInfo(r, r.MergedClaim()) }

// claimInfo describes a blob with the times of one claim.
func (s *Store) claimInfo(r *blob.Record, c blob.StoredClaim) Info {
	return r.Info(c, s.maxAge(r))
}

// withInfo fills in the Info of a blob that has just been opened. If clients may not see
// the blob, it closes the file and returns an error.
func (s *Store) withInfo(local *blob.Record, opened *Blob) (_ *Blob, err error) {
	if opened.Info, err = s.backend.describe(local); err != nil {
		return nil, errors.Join(err, opened.File.Close())
	}
	return opened, nil
}
