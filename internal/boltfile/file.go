package boltfile

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"sync"

	bolt "go.etcd.io/bbolt"
)

var (
	// ErrUnwritable is wrapped together with ErrDamaged when bbolt itself panicked in a write. The
	// damage is then certain, since the panic cannot have come from the caller's code.
	ErrUnwritable = errors.New("it cannot be written")
	// ErrInDoubt means that a commit failed at its last sync. Readers see the change, but a power loss
	// may undo it.
	ErrInDoubt = errors.New("the change may not be durable")

	errLockLeaked = fmt.Errorf("%w: %w", ErrDamaged, ErrUnwritable)
)

// File is an open bbolt database. If bbolt panics, the call returns ErrDamaged, and later calls do
// not hang on the locks that bbolt left held.
type File struct {
	db   *bolt.DB
	file *os.File

	// writing guards lockLeaked. It is held for a whole write, so that Close sees how the write ended.
	writing sync.Mutex
	// lockLeaked is set when bbolt has panicked with its write lock held. Every later write fails.
	lockLeaked bool
	// checking is held by the watch that is checking the pages.
	checking sync.Mutex
}

// Close waits for a write in progress, and closes the database.
func (f *File) Close() error {
	f.writing.Lock()
	defer f.writing.Unlock()
	if f.lockLeaked {
		return f.file.Close() // db.Close would wait for that lock for ever
	}
	return f.db.Close()
}

// View runs read in a read-only transaction. It returns a panic as ErrDamaged.
func (f *File) View(read func(*bolt.Tx) error) error {
	var begun bool
	err := Guard(func() error {
		return f.db.View(func(tx *bolt.Tx) error {
			begun = true
			return f.watched(tx, func() error { return read(tx) })
		})
	})
	if !begun && errors.Is(err, ErrDamaged) {
		f.releaseReadLocks()
	}
	return err
}

// releaseReadLocks unlocks the two locks that bbolt holds when it panics on finding no valid meta
// page. Every other transaction would otherwise wait for those locks for ever.
func (f *File) releaseReadLocks() {
	f.private("mmaplock").(*sync.RWMutex).RUnlock()
	f.private("metalock").(*sync.Mutex).Unlock()
}

// private returns a pointer to a field that bbolt does not export.
func (f *File) private(name string) any {
	field := reflect.ValueOf(f.db).Elem().FieldByName(name)
	return reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Interface()
}

// Write runs fill in a write transaction. It commits if fill returns true and no error, and
// otherwise rolls back. It returns a panic as ErrDamaged. After ErrInDoubt, readers see the change
// in spite of the error.
func (f *File) Write(fill func(*bolt.Tx) (commit bool, err error)) error {
	f.writing.Lock()
	defer f.writing.Unlock()
	if f.lockLeaked {
		return errLockLeaked
	}
	var tx *bolt.Tx
	var filling bool
	err := Guard(func() (err error) {
		if tx, err = f.db.Begin(true); err != nil {
			return err
		}
		filling = true
		var commit bool
		err = f.watched(tx, func() (err error) {
			commit, err = fill(tx)
			return err
		})
		if err != nil || !commit {
			return err
		}
		filling = false
		return f.commit(tx)
	})
	if !filling && errors.Is(err, ErrDamaged) {
		err = fmt.Errorf("%w: %w", err, ErrUnwritable)
		f.lockLeaked = tx == nil
	}
	if tx != nil && tx.DB() != nil && Guard(tx.Rollback) != nil {
		f.lockLeaked = true
		return errLockLeaked
	}
	return err
}

// commit commits tx. If that fails but the change is visible to readers, the error wraps
// ErrInDoubt.
func (f *File) commit(tx *bolt.Tx) error {
	id := tx.ID()
	failure := tx.Commit()
	if failure == nil {
		return nil
	}
	_ = f.View(func(after *bolt.Tx) error {
		if after.ID() == id {
			failure = fmt.Errorf("%w: %w", ErrInDoubt, failure)
		}
		return nil
	})
	return failure
}
