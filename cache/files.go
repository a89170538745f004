package cache

import (
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
)

// These methods change a blob's files within a batch. Each first notes in the record log what the
// record will be, so that a crash before the commit costs no owner and leaves no blob missing.

// installIncoming is install for a temp file that may be unsynced. It syncs one that takes the
// place of an upload's damaged or missing file.
func (b *batch) installIncoming(in *blob.Incoming, old, r *blob.Record) error {
	if in.Unsynced && old == nil {
		b.stamp(in.Path, r)
		return b.files.RenameUnsynced(in.Path, r.Path())
	}
	if in.Unsynced && !r.IsCopy() {
		if err := b.store.root.SyncTemp(in.Path); err != nil {
			return err
		}
	}
	return b.install(in.Path, old, r)
}

// install moves a temp file to the path of the record r, and gives it r's time. The new
// bytes replace those of old, which may be nil, and so repair a damaged file.
func (b *batch) install(temp string, old, r *blob.Record) error {
	b.installs = true
	b.stamp(temp, r)
	if old == nil {
		return b.files.RenameUndoably(temp, r.Path())
	}
	// Replace the old file under its own name first, so that the blob is never missing.
	if err := b.files.Rename(temp, old.Path()); err != nil {
		return err
	}
	return b.keepOneFile(old, r)
}

// stamp notes that the file at path is about to become that of r, and sets its mtime to r's stored
// time. A failure is ignored, since it only makes the next reader hash the file.
func (b *batch) stamp(path string, r *blob.Record) {
	r.FileTime = 0
	b.intend(r.Hash, r)
	_ = b.store.root.SetTime(path, time.Unix(0, r.Stored))
}

// keepOneFile renames the file that old serves to the path of r, and deletes old's other
// files. If that fails, r keeps them.
func (b *batch) keepOneFile(old, r *blob.Record) error {
	if err := b.files.RenameUndoably(old.Path(), r.Path()); err != nil {
		return err
	}
	for _, f := range old.Files[1:] {
		if path := old.PathOf(f); path != r.Path() {
			if err := b.store.root.Remove(path); err != nil && !disk.IsNotExist(err) {
				r.Files = append(r.Files, f)
			}
		}
	}
	return nil
}

// remove deletes a blob's files and its record. Readers that have it open keep their bytes.
func (b *batch) remove(r *blob.Record) error { return b.removeWith(r, b.store.root.Remove) }

// removeWith is remove with a function that gets rid of one file. A missing file is no error.
func (b *batch) removeWith(r *blob.Record, removeFile func(path string) error) error {
	b.intend(r.Hash, nil)
	for _, f := range r.Files {
		if err := removeFile(r.PathOf(f)); err != nil && !disk.IsNotExist(err) {
			return err
		}
	}
	b.save(r, nil)
	return nil
}

// intend notes in the record log what a blob's record is about to be, which is nil for a removal.
func (b *batch) intend(h Hash, r *blob.Record) {
	c := recordlog.Change{Hash: h, Record: r}
	b.store.records.Intend(c)
	if r == nil {
		b.removals = append(b.removals, c)
	}
}

// finishInterrupted begins a batch. It saves the records of the store's unfinished changes, if the
// files show that they were made, and forgets the others.
func (b *batch) finishInterrupted() {
	s := b.store
	s.records.BeginIntents()
	var made []recordlog.Change
	for _, c := range s.unfinished {
		old, err := b.AnyRecord(c.Hash)
		if err != nil {
			b.markDirty(err)
			return
		}
		if b.wasMade(old, c.Record) {
			made = append(made, c)
			s.records.Intend(c)
			b.save(old, c.Record)
		}
	}
	s.unfinished = made // until this batch is committed
}

// wasMade reports whether a blob's files have been changed from those of old to those of updated.
// Either may be nil.
func (b *batch) wasMade(old, updated *blob.Record) bool {
	root := b.store.root
	if updated == nil {
		return old != nil && !slices.ContainsFunc(old.Files, func(f blob.File) bool { return root.Exists(old.PathOf(f)) })
	}
	stat, err := root.Lstat(updated.Path())
	return err == nil && updated.IsUnmodified(stat)
}
