package cache

import (
	"errors"
	"os"
	"path"
	"path/filepath"

	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// Other packages keep their files among the store's own, where no scan looks.

// StatePath returns where a file or folder of this name belongs among the store's own.
func (s *Store) StatePath(name string) string {
	return filepath.Join(s.root.Name(), disk.StateDir, name)
}

// WriteState replaces a small file at StatePath(name), whole and durably. It may use the disk that is kept free.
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

// CommitState takes Commit's place for bytes that are to be no blob, but the durable file at StatePath(name).
func (w *Writer) CommitState(name string) error {
	if err := w.verifyAndSync(w.Sum()); err != nil {
		return err
	}
	return disk.WrapDiskFull(w.store.moveToState(w.path, name))
}

func (s *Store) moveToState(temp, name string) error {
	target := path.Join(disk.StateDir, name)
	if err := s.root.Rename(temp, target); err != nil {
		return err
	}
	return s.root.SyncDir(path.Dir(target))
}
