package cache

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

var (
	errIndexDamaged = errors.New("the index is damaged")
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

// guard turns a panic into errIndexDamaged. bbolt panics on a page it cannot
// make sense of, and faults on one past the end of its file.
func guard(run func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", errIndexDamaged, cause)
		}
	}()
	return run()
}

func openIndex(path string) (*index, error) {
	var db *bolt.DB
	var file *os.File
	err := guard(func() (err error) {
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
		return prepare(db, file)
	})
	if err != nil {
		if db != nil {
			_ = db.Close()
		} else if file != nil {
			_ = file.Close() // bbolt leaves it open when it panics
		}
		return nil, err
	}
	x := &index{db: db, file: file, ready: make(chan struct{})}
	x.markReady = sync.OnceFunc(func() { close(x.ready) })
	return x, nil
}

// blameContents calls a failed open damage unless the system refused something.
func blameContents(err error) error {
	var errno syscall.Errno
	var pathError *fs.PathError
	if errors.As(err, &errno) || errors.As(err, &pathError) || errors.Is(err, bolterrors.ErrTimeout) {
		return err
	}
	return fmt.Errorf("%w: %w", errIndexDamaged, err)
}

// prepare lays out a new index, and checks what is cheap to check in an old one.
// It writes nothing to an old one, so that a full disk does not stop the start.
func prepare(db *bolt.DB, file *os.File) error {
	stat, err := file.Stat()
	if err != nil {
		return err
	}
	empty := false
	err = db.View(func(tx *bolt.Tx) error {
		if tx.Size() > stat.Size() {
			return fmt.Errorf("%w: the file is cut short", errIndexDamaged)
		}
		if name, _ := tx.Cursor().First(); name == nil {
			empty = true
			return nil
		}
		return checkLayout(tables{tx})
	})
	if err != nil || !empty {
		return err
	}
	return db.Update(func(tx *bolt.Tx) error {
		for _, name := range allBuckets {
			if _, err := tx.CreateBucket([]byte(name)); err != nil {
				return err
			}
		}
		t := tables{tx}
		version := seal(nil, appendNumbers(nil, formatVersion))
		return errors.Join(t.bucket(bucketMeta).Put([]byte(keyVersion), version), t.putSummary(summary{}))
	})
}

func checkLayout(t tables) error {
	if t.bucket(bucketMeta) != nil {
		d := unseal(nil, t.bucket(bucketMeta).Get([]byte(keyVersion)))
		version := d.number()
		if err := d.finish(); err != nil {
			return err
		}
		if version != formatVersion {
			return fmt.Errorf("the index has format %d and this version of Drupe reads format %d; use a newer version", version, formatVersion)
		}
	}
	for _, name := range allBuckets {
		if t.bucket(name) == nil {
			return fmt.Errorf("%w: it has no bucket %q", errIndexDamaged, name)
		}
	}
	t.newest() // reaches the pages that Open reads next
	_, err := t.summary()
	return err
}

func (x *index) view(read func(tables) error) error {
	return guard(func() error {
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
	err := guard(func() (err error) {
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
	if tx != nil && tx.DB() != nil && guard(tx.Rollback) != nil {
		x.wedged.Store(true)
		return fmt.Errorf("%w: %w", errIndexDamaged, errIndexUnwritable)
	}
	return err
}
