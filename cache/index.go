package cache

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/internal/boltfile"
)

var (
	errIndexDamaged = boltfile.ErrDamaged
	// errIndexUnwritable is damage beyond doubt, as none of our code was running.
	errIndexUnwritable = errors.New("it cannot be written")
)

// index is one open index file, and how far it is known to match the blob files.
// A damaged one is replaced whole.
type index struct {
	db   *bolt.DB
	file *os.File
	// wedged is set when bbolt has panicked with its write lock held.
	wedged atomic.Bool

	// scanned marks the shards where a blob that is not indexed is not there.
	scanned [shardCount]atomic.Bool
	// ready is closed once writes and lists may rely on the index.
	ready     chan struct{}
	markReady func()
	// settled is set once the scan is over and what it adopted has been verified.
	settled atomic.Bool
}

func (x *index) isReady() bool {
	select {
	case <-x.ready:
		return true
	default:
		return false
	}
}

func (x *index) close() error {
	if x.wedged.Load() {
		return x.file.Close() // db.Close would wait for that lock for ever
	}
	return x.db.Close()
}

func openIndex(path string) (*index, error) {
	db, file, err := boltfile.Open(path, boltfile.Layout{Create: createLayout, Check: checkLayout, Migrate: migrateLayout})
	if err != nil {
		return nil, err
	}
	x := &index{db: db, file: file, ready: make(chan struct{})}
	x.markReady = sync.OnceFunc(func() { close(x.ready) })
	return x, nil
}

func (x *index) view(read func(tables) error) error {
	return boltfile.Guard(func() error {
		return x.db.View(func(tx *bolt.Tx) error { return read(tables{tx}) })
	})
}

// write runs a transaction, and commits it if fill says so.
func (x *index) write(fill func(tables) (commit bool, err error)) error {
	if x.wedged.Load() {
		return fmt.Errorf("%w: %w", errIndexDamaged, errIndexUnwritable)
	}
	var tx *bolt.Tx
	var filling bool
	err := boltfile.Guard(func() (err error) {
		if tx, err = x.db.Begin(true); err != nil {
			return err
		}
		filling = true
		commit, err := fill(tables{tx})
		if err != nil || !commit {
			return err
		}
		filling = false
		return tx.Commit()
	})
	if !filling && errors.Is(err, errIndexDamaged) {
		err = fmt.Errorf("%w: %w", err, errIndexUnwritable)
		x.wedged.Store(tx == nil)
	}
	if tx != nil && tx.DB() != nil && boltfile.Guard(tx.Rollback) != nil {
		x.wedged.Store(true)
		return fmt.Errorf("%w: %w", errIndexDamaged, errIndexUnwritable)
	}
	return err
}
