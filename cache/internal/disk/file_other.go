//go:build !linux

package disk

import (
	"errors"
	"io/fs"
	"os"
	"time"
)

// HasChangeTime says whether, on this system, ChangeTime also moves when a file is renamed
// or removed.
const HasChangeTime = false

// ChangeTime returns a file's ctime on Linux, and its mtime elsewhere.
func ChangeTime(file fs.FileInfo) time.Time { return file.ModTime() }

// openBeneath always fails, since only Linux has the system call. The caller then uses os.Root.
func (*Root) openBeneath(string, int, fs.FileMode) (*os.File, error) {
	return nil, errors.ErrUnsupported
}

// DropPageCache asks the system to drop a range of a file from memory. It does something
// only on Linux.
func DropPageCache(*os.File, int64, int64) {}

// SetTime sets the atime and the mtime of a plain file.
func (r *Root) SetTime(name string, to time.Time) error { return r.Chtimes(name, to, to) }
