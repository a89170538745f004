// Package fsync syncs a folder, so that files created, renamed or removed in it stay so after a
// power loss.
package fsync

import (
	"errors"
	"os"
	"runtime"
	"syscall"
)

// Folder opens dir with open, and syncs it with sync. Most callers pass os.Open and
// (*os.File).Sync. Folder succeeds without a sync where the system cannot sync a folder.
func Folder(dir string, open func(string) (*os.File, error), sync func(*os.File) error) error {
	if runtime.GOOS == "windows" {
		return nil // NTFS journals names, and cannot flush a folder
	}
	folder, err := open(dir)
	if err != nil {
		return err
	}
	err = sync(folder)
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		err = nil // as some network and FUSE file systems answer
	}
	return errors.Join(err, folder.Close())
}
