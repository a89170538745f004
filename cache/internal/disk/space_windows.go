package disk

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/windows"
)

// freeBytes returns how much of the disk that holds dir the process may still use.
func freeBytes(dir string) (int64, error) {
	name, err := windows.UTF16PtrFromString(dir)
	if err != nil {
		return 0, err
	}
	var free uint64
	err = windows.GetDiskFreeSpaceEx(name, &free, nil, nil)
	return int64(free), err
}

// AllocatedBytes returns how much of the disk a file takes. That is its whole size, since files
// on Windows are not sparse unless asked to be.
func AllocatedBytes(file fs.FileInfo) int64 { return file.Size() }

// isDiskFull reports whether an error means that the disk, or the user's quota on it, is
// full.
func isDiskFull(err error) bool {
	return errors.Is(err, windows.ERROR_DISK_FULL) || errors.Is(err, windows.ERROR_HANDLE_DISK_FULL)
}
