package disk

import (
	"io/fs"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// HasChangeTime says whether, on this system, ChangeTime also moves when a file is renamed
// or removed.
const HasChangeTime = true

// hasMarks says whether, on this system, a cached copy may be left unsynced.
const hasMarks = true

// ChangeTime returns a file's ctime on Linux, and its mtime elsewhere.
func ChangeTime(file fs.FileInfo) time.Time {
	return time.Unix(file.Sys().(*syscall.Stat_t).Ctim.Unix())
}

// openBeneath opens a file within a folder in one system call, where os.Root takes five. It
// fails on any link, and before Linux 5.6. The caller leaves those cases to os.Root.
func openBeneath(folder *os.File, path string, flags int, mode fs.FileMode) (file *os.File, err error) {
	bits := uint32(mode.Perm())
	if mode&fs.ModeSticky != 0 {
		bits |= unix.S_ISVTX
	}
	err = withDescriptor(folder, func(dir int) error {
		fd, err := openat2(dir, path, flags|unix.O_LARGEFILE, bits)
		if err == nil {
			file = os.NewFile(uintptr(fd), path)
		}
		return err
	})
	return file, err
}

// DropPageCache asks the system to drop a range of a file from memory. It does something
// only on Linux.
func DropPageCache(file *os.File, offset, length int64) {
	_ = withDescriptor(file, func(fd int) error { return unix.Fadvise(fd, offset, length, unix.FADV_DONTNEED) })
}
