// Package boltfile opens bbolt files, and turns the ways in which bbolt meets damage into one error.
package boltfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// ErrDamaged means that the file's contents are at fault, and not the system.
var ErrDamaged = errors.New("the database is damaged")

// Guard turns a panic into ErrDamaged. bbolt panics on a page it cannot make
// sense of, and faults on one past the end of its file.
func Guard(run func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, cause)
		}
	}()
	return run()
}

// Layout is what a file holds.
type Layout struct {
	// Create fills a new file.
	Create func(*bolt.Tx) error
	// Check reads an old one, and says whether Migrate is needed. Nothing is written
	// otherwise, so that a full disk does not stop a start.
	Check   func(*bolt.Tx) (outdated bool, err error)
	Migrate func(*bolt.Tx) error
}

// Open makes the file if it is missing.
func Open(path string, layout Layout) (*File, error) {
	var db *bolt.DB
	var file *os.File
	err := Guard(func() (err error) {
		db, err = bolt.Open(path, 0o600, &bolt.Options{
			Timeout:      time.Second,
			FreelistType: bolt.FreelistMapType,
			NoStatistics: true,
			OpenFile: func(name string, flag int, mode os.FileMode) (opened *os.File, err error) {
				file, err = os.OpenFile(name, flag, mode)
				return file, err
			},
		})
		if err != nil {
			return blameContents(err)
		}
		return layout.prepare(db, file)
	})
	switch {
	case err == nil:
		return &File{db: db, file: file}, nil
	case db != nil:
		_ = db.Close()
	case file != nil:
		_ = file.Close() // bbolt leaves it open when it panics
	}
	return nil, err
}

// blameContents calls a failed open damage unless the system refused something.
func blameContents(err error) error {
	var errno syscall.Errno
	var pathError *fs.PathError
	if errors.As(err, &errno) || errors.As(err, &pathError) || errors.Is(err, bolterrors.ErrTimeout) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}

func (l Layout) prepare(db *bolt.DB, file *os.File) error {
	stat, err := file.Stat()
	if err != nil {
		return err
	}
	var empty, outdated bool
	err = db.View(func(tx *bolt.Tx) (err error) {
		if tx.Size() > stat.Size() {
			return fmt.Errorf("%w: the file is cut short", ErrDamaged)
		}
		name, _ := tx.Cursor().First()
		if empty = name == nil; !empty {
			outdated, err = l.Check(tx)
		}
		return err
	})
	switch {
	case err != nil:
		return err
	case empty:
		return db.Update(l.Create)
	case outdated:
		return db.Update(l.Migrate)
	}
	return nil
}

// SetAside renames a damaged file, and returns its new path.
func SetAside(path string, now time.Time) (string, error) {
	aside := fmt.Sprintf("%s.damaged-%d", path, now.UnixNano())
	if err := os.Rename(path, aside); err != nil && !errors.Is(err, os.ErrNotExist) {
		return "", err
	}
	return aside, nil
}
