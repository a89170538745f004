package disk

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path"
)

// TempDir holds the files that are still being written or are being removed.
const TempDir = StateDir + "/tmp"

// newTempPath returns an unused path in the temp folder.
func newTempPath() string { return TempDir + "/" + rand.Text() }

// EmptyTempDir makes the temp folder an empty one. Whatever it held was never acknowledged, or has
// been evicted.
func (r *Root) EmptyTempDir() error {
	if err := r.RemoveAll(TempDir); err != nil {
		return err
	}
	return r.Mkdir(TempDir, 0o755)
}

// inTempDir calls do, which makes a file in the temp folder. If someone has removed that folder,
// it creates the folder and calls do again.
func (r *Root) inTempDir(do func() error) error {
	if err := do(); !IsNotExist(err) {
		return err
	}
	_ = r.Mkdir(TempDir, 0o755) // if this fails, so does do
	return do()
}

// CreateTemp creates a file in the temp folder, and returns it with its path.
func (r *Root) CreateTemp(mode fs.FileMode) (file *os.File, name string, err error) {
	name = newTempPath()
	err = r.inTempDir(func() error {
		file, err = r.openFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, mode)
		return err
	})
	return file, name, WrapDiskFull(err)
}

// WriteState replaces a small file of this name in the state folder, atomically and durably.
func (r *Root) WriteState(name string, data []byte) error {
	file, temp, err := r.CreateTemp(0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, r.SyncFile(file), file.Close()); err == nil {
		err = r.MoveToState(temp, name)
	}
	if err != nil {
		_ = r.Remove(temp)
	}
	return WrapDiskFull(err)
}

// MoveToState renames a synced temp file into the state folder, and syncs the folder.
func (r *Root) MoveToState(temp, name string) error {
	target := path.Join(StateDir, name)
	if err := r.Rename(temp, target); err != nil {
		return err
	}
	return r.SyncDir(path.Dir(target))
}
