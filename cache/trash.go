package cache

import (
	"cmp"
	"encoding/json"
	"errors"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/limit"
)

// limitsPath is the file with the limits that every upload in the folder is within. It is removed
// while that is not so. Without it, every limit counts as new, which costs no upload, so it needs no sync.
const limitsPath = disk.StateDir + "/limits"

// settling is the state of applying a start's limits to the uploads that were there before it. The
// uploads that a tighter limit removes meanwhile go to the trash.
type settling struct {
	active atomic.Bool
	// before is the limits that the uploads were within, and saved what limitsPath has, or nil. Only
	// applyChanges uses them.
	before limit.Applied
	saved  *limit.Applied
	// mayRestore is set if a limit is looser than before, or may be, until the trash has been tried.
	mayRestore atomic.Bool
}

// loadSettling reads the limits of the last start.
func (s *Store) loadSettling() {
	state := &s.settling
	if text, _ := s.root.ReadFile(limitsPath); json.Unmarshal(text, &state.saved) != nil {
		state.saved = nil
	}
	state.before = *cmp.Or(state.saved, &limit.Applied{})
	state.active.Store(true)
	state.mayRestore.Store(!s.options.forSync && (state.saved == nil || s.limits.applied.AllowsMoreThan(state.before)))
}

// unsettle records that the uploads may not be within the limits. With unlimited, some of them have
// never had those limits applied.
func (b *batch) unsettle(unlimited bool) {
	state := &b.store.settling
	if state.active.Store(true); unlimited {
		state.before = limit.Applied{}
	}
	if state.saved != nil {
		state.saved = nil
		_ = b.store.root.Remove(limitsPath)
		b.files.SyncLater(disk.StateDir)
	}
}

// settle ends the settling and saves the limits, if every upload is within them.
func (b *batch) settle() error {
	s, state := b.store, &b.store.settling
	if s.options.forSync || !b.index.Verified.Load() || !state.active.Load() {
		return nil
	}
	more, err := b.trim(Usage{}, index.StepSize)
	if more || err != nil {
		return err
	}
	state.active.Store(false)
	if b.overLimit(Usage{}) { // a Room has just been counted
		state.active.Store(true)
	} else if !state.mayRestore.Load() && (state.saved == nil || *state.saved != s.limits.applied) {
		text, _ := json.Marshal(s.limits.applied)
		if err = s.root.WriteFile(limitsPath, append(text, '\n'), 0o600); err == nil {
			state.saved = &s.limits.applied
		}
	}
	return err
}

// evictFor evicts a blob because of a setting's limit, and adds it to count. An upload goes to the
// trash if isTighter says that the limits from before this start would have kept it.
func (b *batch) evictFor(r *blob.Record, count *Usage, setting limit.Setting, isTighter bool) error {
	one := Usage{Bytes: r.Files[0].Size, Files: 1}
	switch {
	case r.IsCopy():
	case !isTighter || !b.store.settling.active.Load():
		b.everyday.Add(setting, one)
	default:
		if b.unsettle(false); b.store.options.TrashTime > 0 {
			if err := b.move(r, b.withState(r, blob.Trashed)); err == nil {
				*count = blob.AddUsage(*count, one)
				b.tightened.Add(setting, one)
				return nil
			} else if !errors.Is(disk.WrapDiskFull(err), ErrNoSpace) { // the trash gives way to a full disk
				return err
			}
		}
		b.tightened.Add(setting, one)
	}
	b.evict(r, count, string(setting))
	return nil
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
	switch o := &b.store.options; {
	case !b.store.root.Exists(r.Path()):
		return false, b.reconcile(r.Hash, nil, nil)
	case b.now.Sub(time.Unix(0, r.Since)) >= o.TrashTime && !o.forSync:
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
// order in which they left. Cached copies make room for them. It does so once in each start, and
// only if a limit may be looser than before.
func (s *Store) restoreFromTrash() error {
	if !s.settling.mayRestore.Load() {
		return nil
	}
	at, restored := index.End, Usage{}
	err := s.updateInSteps(func(b *batch) (more bool, err error) {
		at, more = b.LastBefore(index.TableTrash, at)
		r, err := b.RecordIf(more, index.TableTrash, at)
		if r == nil {
			return false, err
		}
		if stays, err := b.checkTrashed(r); !stays || !s.isVisible(r, b.now) || !s.limits.evictOnlyCopies && !b.fitsBesideUploads(r.Size()) {
			return true, err
		}
		b.unsettle(false)
		s.settling.before.Bytes, s.settling.before.Files = 0, 0 // Rooms that are counted later may push it out again
		restored, err = blob.AddUsage(restored, r.Size()), b.move(r, r.WithState(blob.Held, 0))
		for err == nil && b.totals.Copies.Files > 0 && b.overLimit(Usage{}) {
			oldest, _ := b.First(index.TableCopies)
			if r, err = b.RecordAt(index.TableCopies, oldest); err == nil {
				b.evict(r, &b.evictions.Full, "an upload has come back")
			}
		}
		return true, err
	})
	s.settling.mayRestore.Store(err != nil)
	s.report.Restored(restored, s.lastTotals.Load().Trash)
	return err
}
