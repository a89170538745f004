package cache

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/drupe-cache/drupe/internal/fsync"
)

// freeSpaceStride is how many bytes are written between looks at the disk.
const freeSpaceStride = 4 << 20

// syncDir makes the names in a folder durable.
func (s *Store) syncDir(dir string) error { return fsync.Folder(dir, s.root.Open, s.options.fsync) }

// checkFreeSpace refuses a write of size bytes that would leave too little of the disk.
func (s *Store) checkFreeSpace(size int64) error {
	free, err := freeBytes(s.root.Name())
	if err == nil && free-size < s.options.MinFreeBytes {
		return fmt.Errorf("%w: the disk is low", ErrNoSpace)
	}
	return nil // where free space cannot be measured, the write itself will tell
}

// checkFreeSpaceInStrides looks only for a write that reaches a new stride of its file.
func (s *Store) checkFreeSpaceInStrides(offset int64, size int) error {
	if (offset+int64(size))/freeSpaceStride == offset/freeSpaceStride {
		return nil
	}
	return s.checkFreeSpace(int64(size))
}

// wrapDiskFull names a full disk as such, and passes other errors on.
func wrapDiskFull(err error) error {
	if isDiskFull(err) {
		return fmt.Errorf("%w: the disk is full", ErrNoSpace)
	}
	return err
}

// isNotExist also holds when a stray file stands where a shard folder should be.
func isNotExist(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}
