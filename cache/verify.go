package cache

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/media"
)

// verifyCommitBytes is how many bytes the background verification hashes before it saves
// its results.
const verifyCommitBytes = 64 << 20

// verifyResult is the result of hashing a stored file.
type verifyResult struct {
	hash Hash
	path string
	stat fs.FileInfo
	// intact is set if the file hashes to its name. unreadable is set if the disk could not give its
	// bytes, and inBucket if it is not intact and the bucket has the blob.
	intact, unreadable, inBucket bool
	mediaType                    string
}

// appliedTo returns a copy of a record that is held and verified, with the size and mtime that were
// found and, if it had none, the type.
func (v verifyResult) appliedTo(old *blob.Record) *blob.Record {
	r := new(*old)
	if old.State == blob.Damaged {
		r = old.WithState(blob.Held, 0)
	}
	r.Verified, r.MediaType, r.Files = true, cmp.Or(r.MediaType, v.mediaType), slices.Clone(r.Files)
	r.Files[0].Size = v.stat.Size()
	if !r.IsUnmodified(v.stat) {
		r.FileTime = v.stat.ModTime().UnixNano()
	}
	return r
}

// verifyNow hashes a blob's file, and saves the result. Concurrent readers of one file wait for the
// same hashing, unless progress is set, since that may slow it down.
func (s *Store) verifyNow(r *blob.Record, file *os.File, stat fs.FileInfo, progress func(read int64) error) (verifyResult, error) {
	key := fmt.Sprint(r.Path(), stat.Size(), disk.ChangeTime(stat).UnixNano(), progress == nil)
	result, err, _ := s.verifications.Do(key, func() (any, error) {
		v, err := s.verifyFile(r, file, stat, progress)
		if err != nil || v.intact && index.SameRecord(r, v.appliedTo(r)) {
			return v, err
		}
		// An intact file is served even when the disk is too full to save the result.
		if err := s.saveVerifyResults([]verifyResult{v}); !v.intact {
			return v, err
		}
		return v, nil
	})
	v, _ := result.(verifyResult)
	return v, err
}

// verifyFile hashes a blob's open file and detects its type. It calls progress, if that is set,
// after each part. It saves nothing, and stops if the store closes.
func (s *Store) verifyFile(r *blob.Record, file *os.File, stat fs.FileInfo, progress func(read int64) error) (verifyResult, error) {
	sum, err := disk.HashFile(file, stat.Size(), func(read int64) error {
		s.damage.checkedBytes.Add(read)
		if s.closing.Err() != nil {
			return blob.ErrClosed
		} else if progress != nil {
			return progress(read)
		}
		return nil
	})
	v := verifyResult{hash: r.Hash, path: r.Path(), stat: stat, intact: err == nil && sum == r.Hash}
	v.unreadable = errors.Is(err, syscall.EIO) && r.WasVerified()
	if err != nil && !v.unreadable {
		return verifyResult{}, err
	}
	s.damage.checkedFiles.Add(1)
	v.mediaType, v.inBucket = r.MediaType, !v.intact && s.InBucket(r.Hash)
	if v.mediaType == "" {
		v.mediaType = typeOfFile(r, file)
	}
	if v.intact && disk.IsUnsynced(stat) {
		s.root.SyncLate(v.path, stat)
	}
	return v, nil
}

// typeOfFile returns the media type of an adopted file, from its first bytes and its
// extension.
func typeOfFile(r *blob.Record, file *os.File) string {
	return media.TypeOfFile(r.Files[0].Suffix.Extension(), disk.ReadHead(file))
}

// saveVerifyResults saves results in one batch.
func (s *Store) saveVerifyResults(results []verifyResult) error {
	if len(results) == 0 {
		return nil
	}
	return s.update(func(b *batch) (err error) {
		for _, v := range results {
			err = errors.Join(err, b.saveVerifyResult(v))
		}
		return err
	})
}

// saveVerifyResult marks a blob as verified, or deals with its damage. The result is ignored if the
// file has changed since it was hashed.
func (b *batch) saveVerifyResult(v verifyResult) error {
	r, err := b.Record(v.hash)
	if err != nil || r == nil || r.Path() != v.path {
		return err
	}
	current, err := b.store.root.Lstat(v.path)
	switch {
	case err != nil || !os.SameFile(current, v.stat) || !current.ModTime().Equal(v.stat.ModTime()):
		return b.reconcile(v.hash, nil, nil) // the file was replaced or removed while we hashed it
	case !v.intact:
		return b.saveDamage(r, v)
	}
	b.countHealed(r)
	b.save(r, v.appliedTo(r))
	return nil
}

// requestVerification asks verifyIndexes to verify an index, in place of any request that
// is still waiting. Only the scan calls it.
func (s *Store) requestVerification(x *index.Index) {
	select {
	case <-s.verifyWanted:
	default:
	}
	s.verifyWanted <- x
}

// verifyIndexes is the goroutine that follows each scan. It audits the index, since bbolt
// can lose records without an error, brings the record log up to date, and hashes adopted files so
// that readers seldom have to. Then it cleans up, and marks the index ready.
func (s *Store) verifyIndexes() {
	for {
		select {
		case x := <-s.verifyWanted:
			err := s.view(index.Tables.Audit)
			if err == nil {
				s.logRecordLogFailure(s.syncRecordLog(x))
				s.logFailure(s.update((*batch).pruneRejected), "cannot forget rejected files")
			}
			for shard := 0; shard < blob.ShardCount && err == nil; shard++ {
				err = s.verifyShard(byte(shard))
			}
			s.logFailure(err, "verifying adopted files failed")
			x.Verified.Store(!errors.Is(err, blob.ErrClosed))
			s.cleanUp()
			x.MarkReady()
		case <-s.closing.Done():
			return
		}
	}
}

// verifyShard hashes the unverified blobs of one shard, and saves the results.
func (s *Store) verifyShard(shard byte) error {
	if s.closing.Err() != nil {
		return blob.ErrClosed
	}
	var pending []*blob.Record
	err := s.view(func(t index.Tables) error {
		return t.EachRecord(shard, func(r *blob.Record) {
			if !r.Verified && r.State == blob.Held {
				pending = append(pending, r)
			}
		})
	})
	if err != nil {
		return err
	}
	var results []verifyResult
	var unsaved int64
	for _, r := range pending {
		file, stat, err := s.openFile(r)
		if err != nil {
			continue // gone since, or for a reader to report
		}
		v, err := s.verifyFile(r, file, stat, nil)
		_ = file.Close()
		if err != nil {
			s.logFailure(err, "cannot read an adopted file")
			continue
		}
		results = append(results, v)
		if unsaved += stat.Size(); len(results) == index.StepSize || unsaved >= verifyCommitBytes {
			if err := s.saveVerifyResults(results); err != nil {
				return err
			}
			results, unsaved = nil, 0
		}
	}
	return s.saveVerifyResults(results)
}
