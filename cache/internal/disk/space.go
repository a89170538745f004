package disk

import (
	"fmt"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

const (
	// freeSpaceStride is how many bytes are written between two checks of the free space.
	freeSpaceStride = 4 << 20
	// leastFreeBesideTrash is how much of the disk the trash leaves free even if writes need not, so
	// that it gives way before a write fails.
	leastFreeBesideTrash = 2 * freeSpaceStride
)

var errLow = fmt.Errorf("%w: the disk is low", blob.ErrNoSpace)

// Trash is files that are given up when the disk is low.
type Trash interface {
	// Bytes returns their size, without touching the disk.
	Bytes() int64
	// Drop deletes at least this many bytes of them, or else all.
	Drop(bytes int64)
}

// FreeBytes returns how much of the disk the process may still use.
func (r *Root) FreeBytes() (int64, error) { return freeBytes(r.Name()) }

// CheckFreeSpace returns ErrNoSpace if a write of size bytes would leave too little of the disk,
// even without the trash. It deletes nothing, since size may be only a client's word.
func (r *Root) CheckFreeSpace(size int64) error {
	free, err := r.FreeBytes()
	if err == nil && free+r.trashBytes()-size < r.minFreeBytes {
		return errLow
	}
	return nil // where free space cannot be measured, the write itself will tell
}

// MakeFreeSpace is CheckFreeSpace for a write that is really about to be made. It first drops as
// much of the trash as the write needs.
func (r *Root) MakeFreeSpace(size int64) error {
	free, err := r.FreeBytes()
	if wanted := max(r.minFreeBytes, leastFreeBesideTrash) + size; err == nil && free < wanted && r.trashBytes() > 0 {
		free, err = r.dropTrashUntil(wanted)
	}
	if err == nil && free-size < r.minFreeBytes {
		return errLow
	}
	return nil
}

// dropTrashUntil drops trash until so many bytes are free, and returns how many are. Writers take
// turns, or each would drop the whole shortfall.
func (r *Root) dropTrashUntil(wanted int64) (free int64, err error) {
	r.dropping.Lock()
	defer r.dropping.Unlock()
	if free, err = r.FreeBytes(); err != nil || free >= wanted {
		return free, err
	}
	r.Trash.Drop(wanted - free)
	return r.FreeBytes()
}

func (r *Root) trashBytes() int64 {
	if r.Trash == nil {
		return 0
	}
	return r.Trash.Bytes()
}

// CheckFreeSpaceInStrides calls MakeFreeSpace for a write at an offset in a file, but only if the
// write reaches a multiple of freeSpaceStride, so that most writes cost no system call.
func (r *Root) CheckFreeSpaceInStrides(offset int64, size int) error {
	if (offset+int64(size))/freeSpaceStride == offset/freeSpaceStride {
		return nil
	}
	return r.MakeFreeSpace(int64(size))
}
