package cache

import (
	"cmp"
	"errors"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/limit"
)

// resumeSettling records that the uploads may be over the limits of this start.
func (b *batch) resumeSettling() {
	b.settled = nil
	if b.store.settling.Resume() {
		b.files.SyncLater(disk.StateDir)
	}
}

// forgetLimits records that the folder has files to which no limit has been applied yet.
func (b *batch) forgetLimits() {
	b.resumeSettling()
	b.store.settling.Before = limit.Applied{}
}

// settle has the settling end with this batch, if it leaves every upload within the limits.
func (b *batch) settle() error {
	s, rooms := b.store, b.store.rooms.FromBefore()
	if s.options.forSync || !b.index.Verified.Load() || !s.settling.IsActive(rooms) {
		return nil
	}
	more, err := b.trim(Usage{}, index.StepSize)
	if !more && err == nil {
		b.settled = func() { s.settling.End(rooms) }
	}
	return err
}

// evictFor evicts a blob because of a setting's limit, and adds it to count. An upload goes to the
// trash if isTighter says that the limits from before this start would have kept it. It also goes back
// there if a new claim has taken it out before its time was up.
func (b *batch) evictFor(r *blob.Record, count *Usage, setting limit.Setting, isTighter bool) error {
	s, one := b.store, Usage{Bytes: r.Files[0].Size, Files: 1}
	var trashed *blob.Record
	switch {
	case r.IsCopy():
	case isTighter && s.settling.IsActive(s.rooms.FromBefore()):
		b.resumeSettling()
		b.tightened.Add(setting, one)
		trashed = b.withState(r, blob.Trashed)
	case r.State == blob.Held && r.Since != 0:
		b.everyday.Add(setting, one)
		trashed = r.WithState(blob.Trashed, r.Since)
	default:
		b.everyday.Add(setting, one)
	}
	if trashed != nil && !b.isOverdue(trashed) {
		err := b.moveToTrash(r, trashed)
		if !errors.Is(disk.WrapDiskFull(err), ErrNoSpace) {
			*count = blob.AddUsage(*count, one)
			b.giveWay()
			return err
		}
		b.gaveWay = blob.AddUsage(b.gaveWay, one)
	}
	b.evict(r, count, string(setting))
	return nil
}

// isOverdue reports whether a blob's time in the trash is up.
func (b *batch) isOverdue(r *blob.Record) bool {
	keep := b.store.options.TrashTime
	return keep == 0 || b.now.Sub(time.Unix(0, r.Since)) >= keep
}

// moveToTrash moves a blob into the trash. One that has no file becomes missing, since it would
// otherwise look as if someone had emptied the trash.
func (b *batch) moveToTrash(old, trashed *blob.Record) error {
	if !b.store.root.Exists(old.Path()) {
		b.save(old, b.withState(old, blob.Missing))
		return nil
	}
	return b.move(old, trashed)
}

// move moves a blob's files into the trash or out of it, and saves its record. If a crash comes in
// between, reconcile and adoptTrash go by where the files are.
func (b *batch) move(old, updated *blob.Record) error {
	for _, f := range old.Files {
		if err := b.files.RenameUndoably(old.PathOf(f), updated.PathOf(f)); err != nil && !disk.IsNotExist(err) {
			return err
		}
	}
	b.save(old, updated)
	return nil
}

// checkTrashed deletes a blob from the trash if its time is up, or reconciles it if its file has
// left the trash. It reports whether the blob is still there.
func (b *batch) checkTrashed(r *blob.Record) (stays bool, err error) {
	switch {
	case !b.store.root.Exists(r.Path()):
		return false, b.reconcile(r.Hash, nil, nil)
	case b.isOverdue(r) && !b.store.options.forSync:
		b.overdue = blob.AddUsage(b.overdue, Usage{Bytes: r.Files[0].Size, Files: 1})
		return false, b.remove(r)
	}
	return true, nil
}

// purgeTrash deletes from the trash, in the order in which they came, the blobs whose time is up
// and then at least this many more bytes.
func (s *Store) purgeTrash(bytes int64) error {
	return s.updateInSteps(func(b *batch) (more bool, err error) {
		first, ok := b.First(index.TableTrash)
		r, err := b.RecordIf(ok, index.TableTrash, first)
		if r == nil {
			return false, err
		}
		if stays, err := b.checkTrashed(r); !stays || bytes <= 0 {
			return !stays, err
		}
		bytes -= r.Files[0].Size
		b.gaveWay = blob.AddUsage(b.gaveWay, Usage{Bytes: r.Files[0].Size, Files: 1})
		return true, b.remove(r)
	})
}

// trash implements disk.Trash.
type trash struct{ store *Store }

func (t trash) Bytes() int64 { return t.store.lastTotals.Load().Trash.Bytes }

func (t trash) Drop(bytes int64) {
	t.store.logFailure(t.store.purgeTrash(bytes), "cannot empty the trash")
}

// adoptTrash gives a Trashed record to each file in the trash that lacks one, as after a crash in
// the middle of a move. It removes a file whose blob is in the store again.
func (s *Store) adoptTrash() error {
	names, err := disk.ReadBlobNames(s.root.Root, blob.TrashDir)
	if err != nil {
		return err
	}
	return s.updateEach(names, func(b *batch, h Hash) error {
		if !b.totals.Complete { // the index has just been replaced, and does not know the owners yet
			return errIndexReplaced
		}
		old, err := b.AnyRecord(h)
		if err != nil || old != nil && old.State == blob.Trashed {
			return err
		}
		r := b.withState(cmp.Or(old, &blob.Record{Hash: h}), blob.Trashed)
		for _, suffix := range names[h] {
			path := r.PathOf(blob.File{Suffix: suffix})
			if old != nil && old.State != blob.Missing {
				err = errors.Join(err, s.root.Remove(path))
			} else if stat, err := s.root.Lstat(path); old == nil && err == nil && stat.Mode().IsRegular() {
				r.Adopt(blob.File{Suffix: suffix, Size: stat.Size()}, stat.ModTime(), b.now)
			}
		}
		if len(r.Files) > 0 && s.root.Exists(r.Path()) {
			b.save(old, r)
		}
		return err
	})
}

// restoreFromTrash brings back the uploads that the limits now have room for, in the reverse of the
// order in which they left. Cached copies make room for them, and the next cleanup moves unlisted keys'
// uploads to the trash for a listed key's. It does so once in each start, and only if a limit may be looser than before.
func (s *Store) restoreFromTrash() error {
	if !s.settling.MayRestore.Load() {
		return nil
	}
	done, restored := index.End, Usage{}
	err := s.updateInSteps(func(b *batch) (more bool, err error) {
		if !b.totals.Complete {
			return false, errIndexReplaced
		}
		at, more := b.LastBefore(index.TableTrash, done)
		r, err := b.RecordIf(more, index.TableTrash, at)
		if r == nil {
			return false, err
		}
		stays, err := b.checkTrashed(r)
		if !stays || !s.isVisible(r, b.now) || !s.limits.evictOnlyCopies && !b.fitsBeside(b.totals.Outranking(r), r.Size()) {
			done = at
			return true, err
		}
		if oldest, found := b.First(index.TableCopies); found && !s.limits.disk.Allows(blob.AddUsage(b.withRooms(), r.Size())) {
			if r, err = b.RecordAt(index.TableCopies, oldest); err == nil {
				b.evict(r, &b.evictions.Full, "an upload is coming back")
			}
			return true, err
		}
		b.resumeSettling()
		s.settling.Before.Bytes, s.settling.Before.Files = 0, 0 // so that what is over the limits now goes to the trash
		done, restored = at, blob.AddUsage(restored, r.Size())
		return true, b.move(r, r.WithState(blob.Held, 0))
	})
	s.settling.MayRestore.Store(err != nil)
	s.report.Restored(restored, s.lastTotals.Load().Trash)
	return err
}
