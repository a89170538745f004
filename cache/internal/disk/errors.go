package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// WrapDiskFull turns the system's error for a full disk into ErrNoSpace, and returns any
// other error unchanged.
func WrapDiskFull(err error) error {
	if isDiskFull(err) {
		return fmt.Errorf("%w: the disk is full", blob.ErrNoSpace)
	}
	return err
}

// IsNotExist reports whether an error means that a file is missing. That includes the error
// for a stray file that stands where a shard's folder should be.
func IsNotExist(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}
