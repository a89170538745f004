// Package disk does the blob store's file-system work: it opens the storage folder (root.go),
// lists and hashes the files in it (read.go), and hashes and syncs a large file while that is
// being written. It knows nothing of the index.
package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/fsync"
)

const (
	// StateDir is the folder, within the storage folder, that holds all that is not a blob.
	StateDir = ".drupe"
	// freeSpaceStride is how many bytes are written between two checks of the free space.
	freeSpaceStride = 4 << 20
)

// Root is an open storage folder. All paths are relative to it and cannot leave it. Because
// it is an os.Root, files can be renamed and removed while they are open on Windows too.
type Root struct {
	*os.Root
	// dir is the same folder as a plain file, for openBeneath.
	dir          *os.File
	minFreeBytes int64
	fsync        func(*os.File) error
}

// OpenRoot opens a storage folder whose writes must leave minFreeBytes of the disk free.
// Every sync of a file or folder in it goes through fsync, so that tests can watch or fail it.
func OpenRoot(path string, minFreeBytes int64, fsync func(*os.File) error) (*Root, error) {
	root, err := os.OpenRoot(path)
	if err != nil {
		return nil, err
	}
	dir, err := root.Open(".")
	if err != nil {
		return nil, errors.Join(err, root.Close())
	}
	return &Root{Root: root, dir: dir, minFreeBytes: minFreeBytes, fsync: fsync}, nil
}

// Close releases the folder. Files that were opened in it stay usable.
func (r *Root) Close() error {
	_ = r.dir.Close()
	return r.Root.Close()
}

// OpenBlob opens a regular file for reading, in as few system calls as the system allows.
// Anything else at the path counts as a missing file.
func (r *Root) OpenBlob(path string) (*os.File, fs.FileInfo, error) {
	if file, err := openBeneath(r.dir, path); err == nil {
		return requireRegular(file)
	}
	return OpenRegular(r.Root, path)
}

// SyncFile makes a file's bytes durable.
func (r *Root) SyncFile(file *os.File) error { return r.fsync(file) }

// SyncDir makes the names in a folder durable.
func (r *Root) SyncDir(dir string) error { return fsync.Folder(dir, r.Open, r.fsync) }

// FreeBytes returns how much of the disk the process may still use.
func (r *Root) FreeBytes() (int64, error) { return freeBytes(r.Name()) }

// CheckFreeSpace returns ErrNoSpace if a write of size bytes would leave too little of the disk.
func (r *Root) CheckFreeSpace(size int64) error {
	free, err := r.FreeBytes()
	if err == nil && free-size < r.minFreeBytes {
		return fmt.Errorf("%w: the disk is low", blob.ErrNoSpace)
	}
	return nil // where free space cannot be measured, the write itself will tell
}

// CheckFreeSpaceInStrides calls CheckFreeSpace for a write at an offset in a file, but only
// if the write reaches a multiple of freeSpaceStride, so that most writes cost no system call.
func (r *Root) CheckFreeSpaceInStrides(offset int64, size int) error {
	if (offset+int64(size))/freeSpaceStride == offset/freeSpaceStride {
		return nil
	}
	return r.CheckFreeSpace(int64(size))
}
