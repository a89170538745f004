//go:build unix

package disk

import (
	"errors"
	"io/fs"
	"math"
	"syscall"

	"golang.org/x/sys/unix"
)

// freeBytes returns how much of the disk that holds dir the process may still use.
func freeBytes(dir string) (int64, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil {
		return 0, err
	}
	if stat.Blocks == 0 {
		return 0, errors.ErrUnsupported // some FUSE file systems report no size at all
	}
	return int64(min(float64(stat.Bavail)*float64(stat.Bsize), math.MaxInt64/2)), nil
}

// AllocatedBytes returns how much of the disk a file takes, which for a sparse file is less than its size.
func AllocatedBytes(file fs.FileInfo) int64 {
	const unit = 512
	return file.Sys().(*syscall.Stat_t).Blocks * unit
}

// isDiskFull reports whether an error means that the disk, or the user's quota on it, is
// full.
func isDiskFull(err error) bool {
	return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT)
}
