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

// destination is where a download goes. It shows nothing of one until that is delivered.
type destination interface {
	scratch() *os.File
	// deliver returns the path that was written. The name is for a destination that is a folder.
	deliver(name string) (path string, err error)
	// discard removes what was not delivered.
	discard()
}

// The modes of a new file.
const publicMode, privateMode fs.FileMode = 0o666, 0o600

func openDestination(s *session, path string) (destination, error) {
	if to := streamPath(s, path); to != "" {
		return openStream(s, to)
	}
	return openDraft(s, path, publicMode)
}

// streamPath is empty for a folder or a regular file, and for what does not exist.
func streamPath(s *session, path string) string {
	switch stat, err := os.Stat(path); {
	case path == standardStream, err == nil && path != os.DevNull && isSameFile(s.Stdout, stat): // as /dev/stdout is
		return standardStream
	case err == nil && !stat.IsDir() && !stat.Mode().IsRegular():
		return path
	}
	return ""
}

func isSameFile(out io.Writer, other fs.FileInfo) bool {
	file, ok := out.(*os.File)
	if !ok {
		return false
	}
	stat, err := file.Stat()
	return err == nil && os.SameFile(stat, other)
}

// draft is a temp file beside the file that it will become.
type draft struct {
	ctx  context.Context
	file *os.File
	// path is as the user gave it, and target where its links lead. Both are empty if only a folder was given.
	path, target string
}

// openDraft takes a folder, which may be "" for this one, or the path of a file.
func openDraft(s *session, path string, mode fs.FileMode) (*draft, error) {
	d, folder := &draft{ctx: s.ctx, path: path, target: path}, ""
	there, err := os.Stat(cmp.Or(path, "."))
	replaces := err == nil && !there.IsDir()
	switch {
	case replaces:
		if d.target, err = filepath.EvalSymlinks(path); err != nil {
			return nil, err
		}
		mode = there.Mode().Perm()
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
		_ = file.Chmod(mode) // past the umask. Some file systems have no modes
	}
	return d, nil
}

func (d *draft) scratch() *os.File { return d.file }

func (d *draft) deliver(name string) (string, error) { return d.deliverBy(d.addAs, name) }

// deliverBy uses add in a folder, where that must replace nothing and returns the path that it took.
func (d *draft) deliverBy(add func(path string) (string, error), name string) (path string, err error) {
	if err := errors.Join(d.file.Sync(), d.file.Close(), d.ctx.Err()); err != nil {
		return "", err
	}
	folder := filepath.Dir(d.file.Name())
	if path = d.path; path != "" {
		err = os.Rename(d.file.Name(), d.target)
	} else {
		path, err = add(filepath.Join(folder, name))
	}
	if err != nil {
		return "", err
	}
	_ = fsync.Folder(folder, os.Open, (*os.File).Sync) // a folder that takes files need not be readable
	return path, nil
}

// link gives fs.ErrExist if the path is taken, also by a link to nothing.
func (d *draft) link(path string) error {
	if os.Link(d.file.Name(), path) == nil {
		return nil
	}
	_, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) { // the file system has no links
		return os.Rename(d.file.Name(), path)
	}
	return cmp.Or(err, fs.ErrExist)
}

// addAs is content if the same bytes are there already.
func (d *draft) addAs(path string) (string, error) {
	if err := d.link(path); !errors.Is(err, fs.ErrExist) {
		return path, err
	}
	if theirs := d.hashOf(path); theirs == "" || theirs != d.hashOf(d.file.Name()) {
		return "", fmt.Errorf("%s is there already, with other contents; to replace it, name it with -o", path)
	}
	return path, nil
}

// addNumbered is for what cannot be fetched again, and so must find a place.
func (d *draft) addNumbered(path string) (string, error) {
	for n := 1; ; n++ {
		free := filepath.Join(filepath.Dir(path), numbered(filepath.Base(path), n))
		if err := d.link(free); !errors.Is(err, fs.ErrExist) {
			return free, err
		}
	}
}

// hashOf is empty for anything but a regular file that can be read.
func (d *draft) hashOf(path string) string {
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

func (d *draft) discard() {
	_ = d.file.Close()
	_ = os.Remove(d.file.Name())
}
