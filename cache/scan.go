package cache

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

const (
	// startGrace is how long writes and lists wait, once the index is complete, for adopted
	// files to be verified. A small folder is done by then, and a large one must not keep them
	// waiting.
	startGrace = 500 * time.Millisecond
	// maxIndexWait is how long writes and lists wait for the index to be ready before they fail
	// with ErrIndexing.
	maxIndexWait = 5 * time.Second
)

// requestScan asks maintain to scan soon, and does not wait.
func (s *Store) requestScan() {
	select {
	case s.scanWanted <- struct{}{}:
	default:
	}
}

// awaitIndex waits until the index can tell which blobs there are and which is oldest. It
// returns ErrIndexing if that takes too long.
func (s *Store) awaitIndex() error {
	timeout := time.After(s.options.indexWait)
	for {
		x := s.index.Load()
		select {
		case <-x.Ready:
			if x == s.index.Load() {
				return nil
			}
		case <-timeout:
			return ErrIndexing
		case <-s.closing.Done():
			return blob.ErrClosed
		}
	}
}

// scan makes the index agree with the files in each shard that is not marked as scanned. That is
// every shard after a start, and usually none later. If it had work to do and succeeded, it then
// finishes takedowns, and has the adopted files verified.
func (s *Store) scan() {
	x := s.index.Load()
	totals, err := s.totals()
	if err == nil && totals.Complete && !x.IsReady() {
		time.AfterFunc(startGrace, x.MarkReady)
	}
	scanned := false
	for shard := 0; shard < blob.ShardCount && err == nil; shard++ {
		if !x.Scanned[shard].Load() {
			scanned = true
			err = s.scanShard(x, byte(shard))
		}
	}
	if err == nil && !totals.Complete {
		scanned = true
		err = s.update(func(b *batch) error {
			// An index that replaced x meanwhile has a scan of its own coming.
			b.totals.Complete = b.index == x
			b.markDirty(nil)
			return nil
		})
		if err == nil {
			time.AfterFunc(startGrace, x.MarkReady)
		}
	}
	if err != nil {
		s.logFailure(err, "indexing the storage folder failed, and will be tried again")
	} else if scanned {
		s.logFailure(s.finishTakedowns(), "cannot take down a blocked blob; it is not served")
		s.requestVerification(x)
	}
}

// scanShard compares a shard's folder with its records, reconciles the blobs that differ, and
// marks the shard as scanned. A folder that cannot be read is logged, and marked as scanned too.
func (s *Store) scanShard(x *index.Index, shard byte) error {
	if s.closing.Err() != nil {
		return blob.ErrClosed
	}
	names, err := disk.ReadShard(s.root.Root, shard)
	if err != nil {
		// One unreadable folder must not stop the limits from being applied to the others.
		s.logFailure(err, "cannot read a folder of blobs")
		x.Scanned[shard].Store(true)
		return nil
	}
	var unsure map[Hash][]blob.Suffix
	err = s.view(func(t index.Tables) error {
		unsure = maps.Clone(names)
		return t.EachRecord(shard, func(r *blob.Record) {
			if found := names[r.Hash]; hasFiles(r, found) {
				delete(unsure, r.Hash)
			} else {
				unsure[r.Hash] = found
			}
		})
	})
	if err != nil {
		return err
	}
	for step := range slices.Chunk(slices.Collect(maps.Keys(unsure)), index.StepSize) {
		err := s.update(func(b *batch) (err error) {
			for _, h := range step {
				err = errors.Join(err, b.reconcile(h, unsure[h]))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	x.Scanned[shard].Store(true)
	return nil
}

// hasFiles reports whether a record's files have exactly these suffixes, in any order.
func hasFiles(r *blob.Record, suffixes []blob.Suffix) bool {
	return len(r.Files) == len(suffixes) &&
		!slices.ContainsFunc(r.Files, func(f blob.File) bool { return !slices.Contains(suffixes, f.Suffix) })
}

// reconcile makes a blob's record agree with its files: it drops from the record the files that
// are gone, and adopts the new files whose suffixes are in seen. seen may be out of date, so each
// file is looked at again.
func (b *batch) reconcile(h Hash, seen []blob.Suffix) error {
	old, err := b.Record(h)
	if err != nil {
		return err
	}
	r := blob.Record{Hash: h}
	var known []blob.File
	if old != nil {
		r, known = *old, old.Files
		r.Files = nil
	}
	for _, f := range known {
		if found, _ := b.statFile(h, f.Suffix); found != nil {
			r.Files = append(r.Files, f)
		}
	}
	for _, suffix := range slices.Sorted(slices.Values(seen)) {
		if slices.ContainsFunc(known, func(f blob.File) bool { return f.Suffix == suffix }) {
			continue
		}
		if found, modified := b.statFile(h, suffix); found != nil {
			b.adopt(&r, *found, modified)
		}
	}
	switch {
	case slices.Equal(r.Files, known):
	case len(r.Files) == 0:
		b.save(old, nil)
	default:
		r.Verified = r.Verified && r.Files[0] == known[0]
		b.save(old, &r)
	}
	return nil
}

// statFile returns a blob's file with this suffix and its mtime, or nil if it is missing,
// not a regular file, or known to be damaged. A file that cannot be looked at counts as
// there, since a passing fault must not cost a blob its claims.
func (b *batch) statFile(h Hash, s blob.Suffix) (*blob.File, time.Time) {
	path := blob.Path(h, s)
	stat, err := b.store.root.Lstat(path)
	switch {
	case disk.IsNotExist(err):
		return nil, time.Time{}
	case err != nil:
		b.store.logFailure(err, "cannot look at a blob's file")
		return &blob.File{Suffix: s}, b.now
	case !stat.Mode().IsRegular() || b.IsRejected(path, stat):
		return nil, time.Time{}
	}
	return &blob.File{Suffix: s, Size: stat.Size()}, stat.ModTime()
}

// adopt adds to r a file that the index did not know, and dates the blob by the file's mtime
// unless r has a later date. An mtime too far in the future counts as the present. The blob gets
// an anonymous claim with the expiry in the file's name, unless its claims already last that long.
func (b *batch) adopt(r *blob.Record, f blob.File, modified time.Time) {
	stored := b.now.UnixNano()
	if modified.Before(b.now.Add(blob.MaxClockAhead)) {
		stored = 0
		if modified.Unix() > 0 {
			stored = modified.UnixNano()
		}
	}
	r.Stored = max(r.Stored, stored)
	b.store.lastTimestamp = max(b.store.lastTimestamp, stored)
	r.Files = append(r.Files, f)
	if expiry := f.Suffix.Expiry(); r.IsCopy() || blob.LaterExpiry(expiry, r.LastExpiry()) != r.LastExpiry() {
		r.PutClaim(blob.StoredClaim{Made: stored, Expiry: expiry})
	}
}
