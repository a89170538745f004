package backup

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/inspect"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
	"github.com/drupe-cache/drupe/internal/fsync"
)

// syncSinglyUpTo is the most files that are synced one by one. For more, the whole file system is.
const syncSinglyUpTo = 8

var errMismatch = errors.New("it does not hash to its name")

// target is the backup's folder, locked for this process. A file gets its name there only once its
// bytes are durable and, for a blob, have been hashed.
type target struct {
	*os.Root
	lock *flock.Flock
	log  *recordlog.Log
	// owner is the source's state folder. What root writes is given to that folder's owner, so that
	// the same user can start a server on the backup.
	owner  fs.FileInfo
	buffer []byte

	// pending has the files that commit is to rename, and changed the folders that it is to sync.
	pending []rename
	changed map[string]bool
}

type rename struct{ from, to string }

// openTarget checks, creates and locks the backup's folder, and makes it a usable storage folder.
func openTarget(ctx context.Context, dir string, source *inspect.Folder) (*target, error) {
	now, err := markOf(source)
	if err != nil {
		return nil, err
	}
	if dir, err = resolve(dir); err != nil {
		return nil, err
	}
	if err := checkTarget(ctx, dir, source, now); err != nil {
		return nil, err
	}
	t := &target{lock: flock.New(filepath.Join(dir, inspect.LockPath)), buffer: make([]byte, 1<<20), changed: map[string]bool{}}
	if t.owner, err = source.Stat(disk.StateDir); err != nil {
		return nil, err
	}
	if err = os.Mkdir(dir, 0o700); err == nil {
		err = fsync.Folder(filepath.Dir(dir), os.Open, (*os.File).Sync)
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	if t.Root, err = os.OpenRoot(dir); err != nil {
		return nil, err
	}
	if err = t.takeLock(); err != nil {
		return nil, errors.Join(err, t.lock.Close(), t.Close())
	}
	if err = t.prepare(now); err != nil {
		return nil, errors.Join(err, t.close())
	}
	return t, nil
}

// takeLock keeps servers and other backups off the folder.
func (t *target) takeLock() error {
	if err := t.makeDir(disk.StateDir, 0o755); err != nil {
		return err
	}
	locked, err := t.lock.TryLock()
	if err == nil && !locked {
		return errInUse(t.Name())
	}
	t.giveAway(".")
	t.giveAway(inspect.LockPath)
	return err
}

// prepare writes the mark, a log that is ahead of any index, and an empty index. The log counts as
// complete from the start, since each record is written before its file gets its name.
func (t *target) prepare(now mark) error {
	text, err := json.Marshal(now)
	if err = errors.Join(err, t.RemoveAll(disk.TempDir), t.makeDir(disk.TempDir, 0o755)); err != nil {
		return err
	}
	temp, err := t.write(context.Background(), bytes.NewReader(append(text, '\n')), 0o600, time.Now(), nil, nil)
	if err != nil {
		return err
	}
	t.place(temp, MarkPath)
	if err = errors.Join(t.commit(nil), t.makeDir(recordlog.Dir, 0o700)); err != nil {
		return err
	}

	dir := filepath.Join(t.Name(), recordlog.Dir)
	if t.log, err = recordlog.Open(dir); err != nil {
		return err
	}
	t.log.Append(max(now.Sequence, t.log.Head().Sequence+1), nil)
	t.log.MarkComplete()
	if err := t.log.Sync(); err != nil {
		return err
	}
	if head, err := recordlog.ReadHead(dir); err != nil || head != t.log.Head() {
		return errors.Join(errors.New("cannot write to "+dir+"; is the disk full?"), err)
	}
	t.giveAway(recordlog.Dir + "/head")

	temp = newTempPath()
	empty, err := index.Open(filepath.Join(t.Name(), temp), nil)
	if err == nil {
		err = empty.Close()
	}
	if err != nil {
		return err
	}
	t.giveAway(temp)
	t.place(temp, inspect.IndexPath)
	return t.commit(nil)
}

// close removes the copies that got no name, and unlocks the folder.
func (t *target) close() error {
	if t.log != nil {
		t.log.Close()
	}
	return errors.Join(t.RemoveAll(disk.TempDir), t.lock.Close(), t.Close())
}

func newTempPath() string { return disk.TempDir + "/" + rand.Text() }

// makeDir creates a folder and those above it, unless they exist.
func (t *target) makeDir(dir string, mode fs.FileMode) error {
	err := t.Mkdir(dir, mode|0o700)
	if errors.Is(err, fs.ErrNotExist) && path.Dir(dir) != "." {
		if err = t.makeDir(path.Dir(dir), mode); err == nil {
			err = t.Mkdir(dir, mode|0o700)
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	t.giveAway(dir)
	t.changed[path.Dir(dir)] = true
	return err
}

// write copies from a reader to a new temp file, and returns that file's path. If want is not nil,
// the bytes must have that hash. A wrong hash and a failed read are sourceErrors. progress may be nil.
func (t *target) write(ctx context.Context, from io.Reader, mode fs.FileMode, mtime time.Time, want *blob.Hash, progress func(int64)) (string, error) {
	temp := newTempPath()
	file, err := t.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode.Perm()|0o600)
	if err != nil {
		return "", err
	}
	err = t.copyBytes(ctx, file, from, want, progress)
	if err = errors.Join(err, file.Close()); err == nil {
		t.giveAway(temp)
		err = t.Chtimes(temp, time.Time{}, mtime)
	}
	if err != nil {
		_ = t.Remove(temp)
	}
	return temp, err
}

// copyBytes is the loop of write.
func (t *target) copyBytes(ctx context.Context, to io.Writer, from io.Reader, want *blob.Hash, progress func(int64)) error {
	hasher := sha256.New()
	for ctx.Err() == nil {
		n, readErr := from.Read(t.buffer)
		if _, err := io.MultiWriter(to, hasher).Write(t.buffer[:n]); err != nil {
			return err
		}
		if progress != nil && n > 0 {
			progress(int64(n))
		}
		switch {
		case readErr == nil:
		case !errors.Is(readErr, io.EOF):
			return sourceError{readErr}
		case want != nil && *want != blob.Hash(hasher.Sum(nil)):
			return sourceError{errMismatch}
		default:
			return nil
		}
	}
	return ctx.Err()
}

// isIntact reports whether a file of the backup has a hash.
func (t *target) isIntact(ctx context.Context, name string, h blob.Hash) bool {
	file, _, err := openRegular(t.Root, name)
	if err != nil {
		return false
	}
	defer file.Close()
	return t.copyBytes(ctx, io.Discard, file, &h, nil) == nil
}

// openRegular opens a regular file. It looks first, since opening a pipe would wait for ever.
func openRegular(root *os.Root, name string) (*os.File, fs.FileInfo, error) {
	if stat, err := root.Lstat(name); err == nil && !stat.Mode().IsRegular() {
		return nil, nil, fs.ErrNotExist
	}
	return disk.OpenRegular(root, name)
}

// place has the next commit rename a file.
func (t *target) place(from, to string) { t.pending = append(t.pending, rename{from, to}) }

// remove deletes a file or a folder, and has the next commit make that durable.
func (t *target) remove(name string) error {
	t.changed[path.Dir(name)] = true
	return t.RemoveAll(name)
}

// commit makes the pending files durable, calls beforeRenames unless it is nil, and then gives the
// files their names.
func (t *target) commit(beforeRenames func() error) error {
	pending := t.pending
	t.pending = nil
	err := t.syncFiles(pending)
	if beforeRenames != nil && err == nil {
		err = beforeRenames()
	}
	for i := 0; i < len(pending) && err == nil; i++ {
		from, to := pending[i].from, pending[i].to
		if err = t.Rename(from, to); disk.IsNotExist(err) {
			if err = t.makeDir(path.Dir(to), 0o755); err == nil {
				err = t.Rename(from, to)
			}
		}
		t.changed[path.Dir(to)] = true
	}
	for dir := range t.changed {
		if failure := fsync.Folder(dir, t.Open, (*os.File).Sync); err == nil && !disk.IsNotExist(failure) {
			err = failure
		}
	}
	clear(t.changed)
	return err
}

// syncFiles makes the bytes of the files that are about to be renamed durable.
func (t *target) syncFiles(pending []rename) error {
	if len(pending) > syncSinglyUpTo {
		if err := t.syncFileSystem(); !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	for _, p := range pending {
		file, err := t.OpenFile(p.from, os.O_WRONLY, 0)
		if err == nil {
			err = errors.Join(file.Sync(), file.Close())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// isSameTime reports whether a file of the backup has an mtime, as nearly as its file system can
// keep it.
func isSameTime(kept fs.FileInfo, mtime time.Time) bool {
	for _, unit := range []time.Duration{time.Nanosecond, 100 * time.Nanosecond, time.Microsecond, 10 * time.Millisecond, time.Second, 2 * time.Second} {
		if kept.ModTime().Equal(mtime.Truncate(unit)) {
			return true
		}
	}
	return false
}
