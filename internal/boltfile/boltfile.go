// Package boltfile opens bbolt files that may be damaged. It turns bbolt's panics, memory faults
// and errors about a file's contents into one error, ErrDamaged. It also reads the pages itself,
// to find the damage that bbolt would not survive (check.go, watch.go), and to save what is left (salvage.go).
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

// ErrDamaged means that the file's contents are corrupt, as opposed to an error from the system.
var ErrDamaged = errors.New("the database is damaged")

// Guard calls run, and returns a panic or a memory fault in it as ErrDamaged. bbolt panics on a
// page that it cannot parse, and faults on a page past the end of its file.
func Guard(run func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, cause)
		}
	}()
	return run()
}

// Layout is a database's schema: how to create it, check its version and migrate it.
type Layout struct {
	// Create fills a new, empty database.
	Create func(*bolt.Tx) error
	// Check reads an existing database, and reports whether Migrate is needed. If it is not, Open
	// writes nothing, so that a full disk does not stop a start.
	Check func(*bolt.Tx) (outdated bool, err error)
	// Migrate brings an outdated database up to date.
	Migrate func(*bolt.Tx) error
}

// Open opens the database at path, and creates or migrates it as the layout says. It returns
// ErrDamaged for a corrupt file, and waits at most a second for another process's lock.
func Open(path string, layout Layout) (*File, error) {
	// Opened for reading, bbolt takes the lock and looks at nothing but the meta pages.
	if stat, err := os.Stat(path); err == nil && stat.Size() > 0 {
		f, err := open(path, true, func(f *File) error { return checkPages(f.file, readWholeUpTo) })
		if err == nil {
			err = f.Close()
		}
		if err != nil {
			return nil, err
		}
	}
	return open(path, false, func(f *File) error { return layout.prepare(f.db) })
}

// open opens the database and calls prepare. If either fails, it closes the file again.
func open(path string, readOnly bool, prepare func(*File) error) (*File, error) {
	f := &File{}
	err := Guard(func() (err error) {
		f.db, err = bolt.Open(path, 0o600, &bolt.Options{
			ReadOnly:     readOnly,
			Timeout:      time.Second,
			FreelistType: bolt.FreelistMapType,
			NoStatistics: true,
			OpenFile: func(name string, flag int, mode os.FileMode) (opened *os.File, err error) {
				f.file, err = os.OpenFile(name, flag, mode)
				return f.file, err
			},
		})
		if err != nil {
			return classifyOpenError(err)
		}
		return prepare(f)
	})
	switch {
	case err == nil:
		return f, nil
	case f.db != nil:
		_ = f.db.Close()
	case f.file != nil:
		_ = f.file.Close() // bbolt leaves it open when it panics
	}
	return nil, err
}

// classifyOpenError wraps an error of bolt.Open in ErrDamaged, unless it is a system error or a
// timeout on the file's lock.
func classifyOpenError(err error) error {
	var errno syscall.Errno
	var pathError *fs.PathError
	if errors.As(err, &errno) || errors.As(err, &pathError) || errors.Is(err, bolterrors.ErrTimeout) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}

// prepare creates, checks or migrates the schema.
func (l Layout) prepare(db *bolt.DB) error {
	var empty, outdated bool
	err := db.View(func(tx *bolt.Tx) (err error) {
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

// SetAside renames a damaged file so that a new one can take its place, and returns the new path.
// A missing file is no error.
func SetAside(path string, now time.Time) (string, error) {
	aside := fmt.Sprintf("%s.damaged-%d", path, now.UnixNano())
	if err := os.Rename(path, aside); err != nil && !errors.Is(err, os.ErrNotExist) {
		return "", err
	}
	return aside, nil
}
