package cache

import (
	"cmp"
	"io/fs"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// missingTime is how long the record of a blob whose file is gone waits for that file.
const missingTime = 90 * 24 * time.Hour

// reconcile makes a blob's record agree with the files in its shard: it drops from the record the
// files that are gone, and adopts the new files whose suffixes are in seen. seen may be out of
// date, so each file is looked at again. logged is the blob's record in the record log, or nil. It
// counts only if the index has none.
func (b *batch) reconcile(h Hash, seen []blob.Suffix, logged *blob.Record) error {
	old, err := b.AnyRecord(h)
	if err != nil {
		return err
	}
	known := cmp.Or(old, logged, &blob.Record{Hash: h})
	r := b.withFilesFound(known, seen)
	switch {
	case len(r.Files) == 0 && old == nil && (logged == nil || b.totals.Complete):
		return nil
	case len(r.Files) == 0:
		r = b.withoutFile(known)
	case known.State == blob.Deleted:
		b.save(old, r)
		b.store.logFailure(b.remove(r), "cannot remove the file of a blob that was deleted while it was missing")
		return nil
	case known.IsAbsent():
		b.forgetLimits()
		fallthrough
	case !slices.Equal(r.Files, known.Files):
		r.Verified = r.Verified && r.Files[0] == known.Files[0]
		r = r.WithState(blob.Held, 0)
	}
	if !index.SameRecord(old, r) {
		b.save(old, r)
	}
	return nil
}

// withFilesFound returns a copy of a record with those of its files that are in its shard, and with
// the others in seen adopted.
func (b *batch) withFilesFound(known *blob.Record, seen []blob.Suffix) *blob.Record {
	r := *known
	r.Files = nil
	for _, f := range known.Files {
		if found, _ := b.statFile(r.Hash, f.Suffix); found != nil {
			r.Files = append(r.Files, f)
		}
	}
	for _, suffix := range slices.Sorted(slices.Values(seen)) {
		if slices.ContainsFunc(known.Files, func(f blob.File) bool { return f.Suffix == suffix }) {
			continue
		}
		if found, stat := b.statFile(r.Hash, suffix); found != nil {
			b.adopt(&r, *found, stat)
		}
	}
	return &r
}

// withoutFile returns what a record becomes when its shard has no file of the blob, or nil if it is
// to be dropped.
func (b *batch) withoutFile(r *blob.Record) *blob.Record {
	switch root := b.store.root; {
	case r.State == blob.Trashed && !root.Exists(r.Path()): // someone has emptied the trash
		return nil
	case r.State != blob.Held:
		return r
	case !r.IsCopy() && disk.IsSetAside(root.Root, r): // by drupe verify
		b.damageFound++
		return b.withState(r, blob.Damaged)
	}
	return b.withState(r, blob.Missing)
}

// withState returns a copy of a record that gets a state now, after every other blob that has it.
func (b *batch) withState(r *blob.Record, state blob.State) *blob.Record {
	return r.WithState(state, max(b.now.UnixNano(), b.LastSince(state, b.now.Add(blob.MaxClockAhead))+1))
}

// statFile returns a blob's file with this suffix and its FileInfo, or nil if it is missing,
// not a regular file, or rejected. A file that cannot be looked at counts as there, since a
// passing fault must not hide a blob. It has no FileInfo.
func (b *batch) statFile(h Hash, s blob.Suffix) (*blob.File, fs.FileInfo) {
	path := blob.Path(h, s)
	stat, err := b.store.root.Lstat(path)
	switch {
	case disk.IsNotExist(err):
		return nil, nil
	case err != nil:
		b.store.logFailure(err, "cannot look at a blob's file")
		return &blob.File{Suffix: s}, nil
	case !stat.Mode().IsRegular() || b.IsRejected(path, stat):
		return nil, nil
	}
	return &blob.File{Suffix: s, Size: stat.Size()}, stat
}

// adopt adds to r a file that the index did not know. No limit has been applied to that file yet.
// It is taken for an upload, unless it is marked as an unsynced copy. stat may be nil.
func (b *batch) adopt(r *blob.Record, f blob.File, stat fs.FileInfo) {
	modified := b.now
	if stat != nil {
		modified = stat.ModTime()
	}
	if stat != nil && disk.IsUnsynced(stat) && !b.store.skipLoggedCopies {
		r.AddFile(f, modified, b.now)
		return
	}
	if r.Stored == 0 && r.IsCopy() {
		b.adopted = blob.AddUsage(b.adopted, Usage{Bytes: f.Size, Files: 1})
	}
	r.Adopt(f, modified, b.now)
	b.forgetLimits()
}

// lookForMissing drops the records that have waited missingTime for their files, and looks for the
// files of the next few others. If one has come back, as with a late mount, it has all shards
// scanned again.
func (b *batch) lookForMissing() error {
	s := b.store
	step := index.NewQueueIterator(b.Tables, s.nextMissing, []string{index.TableMissing}).Take(index.StepSize + 1)
	s.nextMissing = index.Position{}
	if len(step) > index.StepSize {
		s.nextMissing, step = step[index.StepSize], step[:index.StepSize]
	}
	for _, at := range step {
		r, err := b.RecordAt(index.TableMissing, at)
		if err != nil {
			return err
		}
		stat, err := s.root.Lstat(r.Path())
		switch isBack := err == nil && stat.Mode().IsRegular() && !b.IsRejected(r.Path(), stat); {
		case !isBack && b.now.Sub(time.Unix(0, r.Since)) >= missingTime:
			b.save(r, nil)
		case isBack && r.State == blob.Deleted:
			if err := b.reconcile(r.Hash, nil, nil); err != nil {
				return err
			}
		case isBack && b.index.Scanned[r.Hash[0]].Load(): // else a scan is due already, or keeps failing
			for shard := range b.index.Scanned {
				b.index.Scanned[shard].Store(false)
			}
			s.requestScan()
		}
	}
	return nil
}
