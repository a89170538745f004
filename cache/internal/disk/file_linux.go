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

// ChangeTime returns a file's ctime on Linux, and its mtime elsewhere.
func ChangeTime(file fs.FileInfo) time.Time {
	return time.Unix(file.Sys().(*syscall.Stat_t).Ctim.Unix())
}

// DropPageCache asks the system to drop a range of a file from memory. It does something
// only on Linux.
func DropPageCache(file *os.File, offset, length int64) {
	_ = withDescriptor(file, func(fd int) error { return unix.Fadvise(fd, offset, length, unix.FADV_DONTNEED) })
}
