package cache

import (
	"errors"
	"os"
	"path"
	"path/filepath"

	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// The state folder, .drupe, holds the store's own files and those of other packages. No scan
// looks for blobs there.

// StatePath returns the path of a file or folder of this name in the store's state folder.
func (s *Store) StatePath(name string) string {
	return filepath.Join(s.root.Name(), disk.StateDir, name)
}

// WriteState replaces a small file at StatePath(name), atomically and durably. It ignores
// MinFreeBytes.
func (s *Store) WriteState(name string, data []byte) error {
	temp := newTempPath()
	file, err := s.root.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return disk.WrapDiskFull(err)
	}
	_, err = file.Write(data)
	if err = errors.Join(err, s.root.SyncFile(file), file.Close()); err == nil {
		err = s.moveToState(temp, name)
	}
	if err != nil {
		_ = s.root.Remove(temp)
	}
	return disk.WrapDiskFull(err)
}

// CommitState makes the written bytes the durable file at StatePath(name), and not a blob.
// Call it in place of Commit.
func (w *Writer) CommitState(name string) error {
	if err := w.verifyAndSync(w.Sum()); err != nil {
		return err
	}
	return disk.WrapDiskFull(w.store.moveToState(w.path, name))
}

// moveToState renames a synced temp file into the state folder, and syncs the folder.
func (s *Store) moveToState(temp, name string) error {
	target := path.Join(disk.StateDir, name)
	if err := s.root.Rename(temp, target); err != nil {
		return err
	}
	return s.root.SyncDir(path.Dir(target))
}
