package cache

import (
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
func (s *Store) WriteState(name string, data []byte) error { return s.root.WriteState(name, data) }

// CommitState makes the written bytes the durable file at StatePath(name), and not a blob.
// Call it in place of Commit.
func (w *Writer) CommitState(name string) error {
	if err := w.verifyAndSync(w.Sum()); err != nil {
		return err
	}
	return disk.WrapDiskFull(w.store.root.MoveToState(w.path, name))
}
