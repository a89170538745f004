// Package fsync makes the names in a folder durable.
package fsync

import (
	"errors"
	"os"
	"runtime"
	"syscall"
)

// Folder opens a folder and syncs it, where the system can.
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
