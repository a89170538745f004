package clientcmd

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/fsync"
)

// destination is where a download goes. Nothing appears there until commit is called.
type destination interface {
	// scratch returns the temp file that the download is written to.
	scratch() *os.File
	// commit moves or copies the download to its place, and returns the path that was written. name
	// is the file's name if the destination is a folder.
	commit(name string) (path string, err error)
	// discard closes and removes the temp file. It is safe to call after commit.
	discard()
}

// The permissions of a new file: publicMode for a blob, and privateMode for a private link's
// content.
const publicMode, privateMode fs.FileMode = 0o666, 0o600

// openDestination returns the destination for the value of -o: a stream for stdout, a pipe or a
// device, and otherwise a temp file.
func openDestination(s *session, path string) (destination, error) {
	if to := streamPath(s, path); to != "" {
		return openStream(s, to)
	}
	return openTempFile(s, path, publicMode)
}

// streamPath returns "-" if path means stdout, and path itself if it is a pipe or a device. It
// returns "" for a folder, a regular file and a path that does not exist.
func streamPath(s *session, path string) string {
	switch stat, err := os.Stat(path); {
	case path == standardStream, err == nil && path != os.DevNull && isSameFile(s.Stdout, stat): // as /dev/stdout is
		return standardStream
	case err == nil && !stat.IsDir() && !stat.Mode().IsRegular():
		return path
	}
	return ""
}

// isSameFile reports whether out is the open file that other describes.
func isSameFile(out io.Writer, other fs.FileInfo) bool {
	file, ok := out.(*os.File)
	if !ok {
		return false
	}
	stat, err := file.Stat()
	return err == nil && os.SameFile(stat, other)
}

// tempFile is a destination that is written beside the file that it will become, and then renamed
// or linked into place.
type tempFile struct {
	ctx  context.Context
	file *os.File
	// path is the file as the user named it, and target is that path with symlinks resolved. Both
	// are empty if only a folder was given.
	path, target string
}

// openTempFile creates the temp file for path, which is a file or a folder; "" is the current
// folder. If it is to replace a file, it takes that file's permissions in place of mode.
func openTempFile(s *session, path string, mode fs.FileMode) (*tempFile, error) {
	d, folder := &tempFile{ctx: s.ctx, path: path, target: path}, ""
	existing, err := os.Stat(cmp.Or(path, "."))
	replaces := err == nil && !existing.IsDir()
	switch {
	case replaces:
		if d.target, err = filepath.EvalSymlinks(path); err != nil {
			return nil, err
		}
		mode = existing.Mode().Perm()
	case err == nil:
		folder, d.path, d.target = cmp.Or(path, "."), "", ""
	case !errors.Is(err, fs.ErrNotExist):
		return nil, err
	}
	folder = cmp.Or(folder, filepath.Dir(d.target))
	file, err := os.OpenFile(filepath.Join(folder, ".drupe-"+rand.Text()+".part"), os.O_RDWR|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return nil, fmt.Errorf("cannot save in %s: %w", console.AbsPath(folder), errors.Unwrap(err))
	}
	if d.file = file; replaces {
		_ = file.Chmod(mode) // undoes the umask; some file systems have no modes
	}
	return d, nil
}

func (d *tempFile) scratch() *os.File { return d.file }

// commit moves the download to its place, and returns the path that was written.
func (d *tempFile) commit(name string) (string, error) { return d.commitWith(d.saveAs, name) }

// commitWith syncs and closes the temp file, moves it into place, and returns its path. A file that
// the user named is replaced. In a folder it calls save with the path for name; save must replace
// nothing, and returns the path that it used.
func (d *tempFile) commitWith(save func(path string) (string, error), name string) (path string, err error) {
	if err := errors.Join(d.file.Sync(), d.file.Close(), d.ctx.Err()); err != nil {
		return "", err
	}
	folder := filepath.Dir(d.file.Name())
	if path = d.path; path != "" {
		err = os.Rename(d.file.Name(), d.target)
	} else {
		path, err = save(filepath.Join(folder, name))
	}
	if err != nil {
		return "", err
	}
	_ = fsync.Folder(folder, os.Open, (*os.File).Sync) // a folder that takes files need not be readable
	return path, nil
}

// link gives the temp file the name path, and replaces nothing. It returns fs.ErrExist if path is
// taken, even by a dangling symlink.
func (d *tempFile) link(path string) error {
	if os.Link(d.file.Name(), path) == nil {
		return nil
	}
	_, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) { // the file system has no links
		return os.Rename(d.file.Name(), path)
	}
	return cmp.Or(err, fs.ErrExist)
}

// saveAs moves the download to path. A file there with the same bytes counts as success, and any
// other is an error.
func (d *tempFile) saveAs(path string) (string, error) {
	if err := d.link(path); !errors.Is(err, fs.ErrExist) {
		return path, err
	}
	if theirs := d.hashOf(path); theirs == "" || theirs != d.hashOf(d.file.Name()) {
		return "", fmt.Errorf("%s is there already, with other contents; to replace it, name it with -o", path)
	}
	return path, nil
}

// saveNumbered moves the download to path or, if that is taken, to the first free numbered name. It
// is for a private link's content, which cannot be fetched again.
func (d *tempFile) saveNumbered(path string) (string, error) {
	for n := 1; ; n++ {
		free := filepath.Join(filepath.Dir(path), numberedName(filepath.Base(path), n))
		if err := d.link(free); !errors.Is(err, fs.ErrExist) {
			return free, err
		}
	}
}

// hashOf returns the SHA-256 of a regular file in hex, or "" if path is anything else or cannot be
// read.
func (d *tempFile) hashOf(path string) string {
	if stat, err := os.Stat(path); err != nil || !stat.Mode().IsRegular() {
		return ""
	}
	file, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	blob, err := client.ReadBlob(d.ctx, file, path, nil)
	if err != nil {
		return ""
	}
	return blob.Hash
}

func (d *tempFile) discard() {
	_ = d.file.Close()
	_ = os.Remove(d.file.Name())
}
