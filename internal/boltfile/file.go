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
	// ErrUnwritable comes with ErrDamaged, and is damage beyond doubt, as none of the caller's code was running.
	ErrUnwritable = errors.New("it cannot be written")
	// ErrInDoubt is a commit that failed at its last sync. Readers see it, though a power loss may undo it.
	ErrInDoubt = errors.New("the change may not be durable")

	errWedged = fmt.Errorf("%w: %w", ErrDamaged, ErrUnwritable)
)

// File is an open database. A panic in bbolt leaves no call on it waiting.
type File struct {
	db   *bolt.DB
	file *os.File

	// writing guards wedged, and is held for a whole write, so that Close knows how that ended.
	writing sync.Mutex
	// wedged is set when bbolt has panicked with its write lock held.
	wedged bool
}

// Close gives up the file.
func (f *File) Close() error {
	f.writing.Lock()
	defer f.writing.Unlock()
	if f.wedged {
		return f.file.Close() // db.Close would wait for that lock for ever
	}
	return f.db.Close()
}

// View runs a transaction that reads.
func (f *File) View(read func(*bolt.Tx) error) error {
	var begun bool
	err := Guard(func() error {
		return f.db.View(func(tx *bolt.Tx) error {
			begun = true
			return read(tx)
		})
	})
	if !begun && errors.Is(err, ErrDamaged) {
		f.releaseReadLocks()
	}
	return err
}

// releaseReadLocks frees the two locks that bbolt holds when it panics on finding no valid
// first page. It offers no way to, and every other transaction would wait for them for ever.
func (f *File) releaseReadLocks() {
	private := func(name string) any {
		field := reflect.ValueOf(f.db).Elem().FieldByName(name)
		return reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Interface()
	}
	private("mmaplock").(*sync.RWMutex).RUnlock()
	private("metalock").(*sync.Mutex).Unlock()
}

// Write runs a transaction, and commits it if fill says so.
func (f *File) Write(fill func(*bolt.Tx) (commit bool, err error)) error {
	f.writing.Lock()
	defer f.writing.Unlock()
	if f.wedged {
		return errWedged
	}
	var tx *bolt.Tx
	var filling bool
	err := Guard(func() (err error) {
		if tx, err = f.db.Begin(true); err != nil {
			return err
		}
		filling = true
		commit, err := fill(tx)
		if err != nil || !commit {
			return err
		}
		filling = false
		return f.commit(tx)
	})
	if !filling && errors.Is(err, ErrDamaged) {
		err = fmt.Errorf("%w: %w", err, ErrUnwritable)
		f.wedged = tx == nil
	}
	if tx != nil && tx.DB() != nil && Guard(tx.Rollback) != nil {
		f.wedged = true
		return errWedged
	}
	return err
}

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
