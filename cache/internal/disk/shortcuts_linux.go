package disk

import (
	"io/fs"
	"os"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// os.Root opens each folder of a path in turn, which triples the cost of storing a small blob. These
// methods take its place with fewer system calls. They leave every failure to os.Root, which also
// follows the links that stay within the folder.

// openBeneath opens a file in one system call, where os.Root takes five. It
// fails on any link, and before Linux 5.6. The caller leaves those cases to os.Root.
func (r *Root) openBeneath(name string, flags int, mode fs.FileMode) (file *os.File, err error) {
	bits := uint32(mode.Perm())
	if mode&fs.ModeSticky != 0 {
		bits |= unix.S_ISVTX
	}
	err = withDescriptor(r.dir, func(dir int) error {
		fd, err := openat2(dir, name, flags|unix.O_LARGEFILE, bits)
		if err == nil {
			file = os.NewFile(uintptr(fd), r.Name()+"/"+name)
		}
		return err
	})
	return file, err
}

// Rename moves a file.
func (r *Root) Rename(from, to string) error {
	err := r.at(from, func(fromDir int, fromName string) error {
		return r.at(to, func(toDir int, toName string) error { return unix.Renameat(fromDir, fromName, toDir, toName) })
	})
	if err != nil {
		return r.Root.Rename(from, to)
	}
	return nil
}

// Remove removes a file or an empty folder. For a file it makes fewer system calls than os.Root.Remove.
func (r *Root) Remove(name string) error {
	if r.at(name, func(dir int, name string) error { return unix.Unlinkat(dir, name, 0) }) != nil {
		return r.Root.Remove(name)
	}
	return nil
}

// SetTime sets the atime and the mtime of a plain file.
func (r *Root) SetTime(name string, to time.Time) error {
	stamp := unix.NsecToTimespec(to.UnixNano())
	err := r.at(name, func(dir int, name string) error {
		return unix.UtimesNanoAt(dir, name, []unix.Timespec{stamp, stamp}, unix.AT_SYMLINK_NOFOLLOW)
	})
	if err != nil {
		return r.Chtimes(name, to, to)
	}
	return nil
}

// at calls do with an open folder, and the path from there to a file. That path has no link in it. The
// temp folder needs no check, since EmptyTempDir has made it through os.Root.
func (r *Root) at(name string, do func(dir int, name string) error) error {
	return withDescriptor(r.dir, func(root int) error {
		parent, base := path.Split(name)
		if strings.TrimSuffix(parent, "/") == TempDir {
			return do(root, name)
		}
		dir, err := openat2(root, parent, unix.O_PATH|unix.O_DIRECTORY, 0)
		if err != nil {
			return err
		}
		defer unix.Close(dir)
		return do(dir, base)
	})
}

// withDescriptor calls use with a file's descriptor, which stays open meanwhile.
func withDescriptor(file *os.File, use func(fd int) error) error {
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = use(int(fd)) }); closed != nil {
		return closed
	}
	return err
}

// openat2 opens a path within a folder. It fails on any link, and before Linux 5.6.
func openat2(dir int, name string, flags int, mode uint32) (fd int, err error) {
	how := unix.OpenHow{Flags: uint64(flags) | unix.O_CLOEXEC, Mode: uint64(mode), Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS}
	return unix.Openat2(dir, name, &how)
}
