// Package disk does the blob store's file-system work: it opens the storage folder (root.go),
// lists and hashes the files in it (read.go), renames them undoably (changes.go), watches the free
// space (space.go), marks the files that are not synced (unsynced.go), and hashes and syncs a large
// file while that is being written. It knows nothing of the index.
package disk

import (
	"errors"
	"io/fs"
	"os"
	"sync"

	"github.com/drupe-cache/drupe/internal/fsync"
)

const (
	// StateDir is the folder, within the storage folder, that holds all that is not a blob.
	StateDir = ".drupe"
	// DamagedDir is where `drupe verify --repair` moves damaged files. It is beside the shards and not
	// in the state folder, which a repair run by root could otherwise create as root's.
	DamagedDir = "damaged"
)

// Root is an open storage folder. All paths are relative to it and cannot leave it. Because
// it is an os.Root, files can be renamed and removed while they are open on Windows too.
type Root struct {
	*os.Root
	// Trash, if set, gives way when the disk is low.
	Trash Trash
	// dropping is held while Trash gives way.
	dropping sync.Mutex
	// dir is the same folder as a plain file, for the shortcuts on Linux.
	dir          *os.File
	minFreeBytes int64
	fsync        func(*os.File) error
	// copyWrites is the semaphore of WriteUnsynced, and lateSyncs the queue of SyncLate.
	copyWrites chan struct{}
	lateSyncs  chan hashedFile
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
	return &Root{
		Root: root, dir: dir, minFreeBytes: minFreeBytes, fsync: fsync,
		copyWrites: make(chan struct{}, maxCopyWrites), lateSyncs: make(chan hashedFile, maxLateSyncs),
	}, nil
}

// Close releases the folder. Files that were opened in it stay usable.
func (r *Root) Close() error {
	_ = r.dir.Close()
	return r.Root.Close()
}

// openFile is OpenFile in as few system calls as the system allows. A sticky bit in mode is left out
// where the system cannot create a file with it.
func (r *Root) openFile(path string, flags int, mode fs.FileMode) (*os.File, error) {
	if file, err := r.openBeneath(path, flags, mode); err == nil {
		return file, nil
	}
	return r.OpenFile(path, flags, mode.Perm())
}

// OpenBlob opens a regular file for reading. Anything else at the path counts as a missing file.
func (r *Root) OpenBlob(path string) (*os.File, fs.FileInfo, error) {
	file, err := r.openFile(path, os.O_RDONLY, 0)
	if err != nil {
		return nil, nil, err
	}
	return requireRegular(file)
}

// Exists reports whether there is anything at a path. What cannot be looked at counts as there.
func (r *Root) Exists(path string) bool {
	_, err := r.Lstat(path)
	return !IsNotExist(err)
}

// SyncFile makes a file's bytes durable.
func (r *Root) SyncFile(file *os.File) error { return r.fsync(file) }

// SyncDir makes the names in a folder durable.
func (r *Root) SyncDir(dir string) error {
	open := func(dir string) (*os.File, error) { return r.openFile(dir, os.O_RDONLY, 0) }
	return fsync.Folder(dir, open, r.fsync)
}
