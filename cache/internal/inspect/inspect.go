// Package inspect reads a storage folder's records from outside the server, for `drupe verify`,
// `drupe backup` and `drupe trash`. It creates and changes nothing, and a server may be running.
package inspect

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
)

// The paths, within the storage folder, of the server's own files.
const (
	LockPath  = disk.StateDir + "/lock"
	IndexPath = disk.StateDir + "/index.db"
	BlocksDir = disk.StateDir + "/blocks"
)

// Folder is an open storage folder. Its records come from the index if no server is running and
// the index is whole and current, since the record log is not synced. Otherwise they come from the log.
type Folder struct {
	*os.Root
	// Running says that a server held the folder's lock when it was opened.
	Running bool
	// Complete says that all the records are known, and Sequence how far they had got.
	Complete bool
	Sequence int64

	// index is what the index file looked like, or nil if the records come from the log.
	index fs.FileInfo
}

// Open opens the storage folder at path, and works out where its records are best read.
func Open(path string) (*Folder, error) {
	root, err := os.OpenRoot(path)
	if err != nil {
		return nil, err
	}
	f := &Folder{Root: root}
	if f.Running, err = IsLocked(path); err == nil {
		err = f.useLog()
	}
	if err != nil {
		return nil, errors.Join(err, root.Close())
	}
	if stat, err := root.Stat(IndexPath); err == nil && !f.Running {
		totals, ok := index.SalvageTotals(f.path(IndexPath))
		// An index whose rebuild was cut short lacks records that the log has.
		isCurrent := ok && totals.Sequence >= f.Sequence && (totals.Complete || !f.Complete)
		if isCurrent && index.Salvage(f.path(IndexPath), func(*blob.Record) {}) {
			f.index, f.Complete, f.Sequence = stat, true, totals.Sequence
		}
	}
	return f, nil
}

func (f *Folder) path(name string) string { return filepath.Join(f.Name(), name) }

// useLog makes the record log the source of the records.
func (f *Folder) useLog() error {
	head, err := recordlog.ReadHead(f.path(recordlog.Dir))
	f.index, f.Complete, f.Sequence = nil, head.Complete, head.Sequence
	return err
}

// indexHasChanged reports whether a server has written the index since Open.
func (f *Folder) indexHasChanged() bool {
	stat, err := f.Stat(IndexPath)
	return err != nil || !os.SameFile(stat, f.index) || !stat.ModTime().Equal(f.index.ModTime())
}

// IsLocked reports whether a process holds the lock of the storage folder at path. It takes the
// lock only for a moment, and never creates its file.
func IsLocked(path string) (bool, error) {
	lock := flock.New(filepath.Join(path, LockPath), flock.SetFlag(os.O_RDONLY))
	defer lock.Close()
	free, err := lock.TryRLock()
	if disk.IsNotExist(err) {
		return false, nil
	}
	return !free, err
}

// IsMissed reports whether anyone misses a blob whose file is gone. That is so for an upload that
// has not expired, and is not deleted, trashed or blocked.
func (f *Folder) IsMissed(r *blob.Record) bool {
	if r.IsCopy() || r.State == blob.Deleted || r.State == blob.Trashed || r.Expired(time.Now(), 0) {
		return false
	}
	_, err := f.Lstat(BlocksDir + "/" + r.Hash.String())
	return err != nil
}
