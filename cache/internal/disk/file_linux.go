package disk

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// HasChangeTime says whether, on this system, ChangeTime also moves when a file is renamed
// or removed.
const HasChangeTime = true

// ChangeTime returns a file's ctime on Linux, and its mtime elsewhere.
func ChangeTime(file fs.FileInfo) time.Time {
	return time.Unix(file.Sys().(*syscall.Stat_t).Ctim.Unix())
}

// openBeneath opens a file within a folder in one system call, where os.Root takes five. It
// fails on any link, and before Linux 5.6. The caller leaves those cases to os.Root.
func openBeneath(folder *os.File, path string) (file *os.File, err error) {
	raw, err := folder.SyscallConn()
	if err != nil {
		return nil, err
	}
	closed := raw.Control(func(dir uintptr) {
		how := unix.OpenHow{Flags: unix.O_RDONLY | unix.O_CLOEXEC | unix.O_LARGEFILE, Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS}
		var fd int
		if fd, err = unix.Openat2(int(dir), path, &how); err == nil {
			file = os.NewFile(uintptr(fd), path)
		}
	})
	return file, errors.Join(closed, err)
}

// DropPageCache asks the system to drop a range of a file from memory. It does something
// only on Linux.
func DropPageCache(file *os.File, offset, length int64) {
	if raw, err := file.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.Fadvise(int(fd), offset, length, unix.FADV_DONTNEED) })
	}
}
