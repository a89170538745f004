package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// WrapDiskFull names a full disk as such, and passes other errors on.
func WrapDiskFull(err error) error {
	if isDiskFull(err) {
		return fmt.Errorf("%w: the disk is full", blob.ErrNoSpace)
	}
	return err
}

// IsNotExist also holds when a stray file stands where a shard folder should be.
func IsNotExist(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}
