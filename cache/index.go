package cache

import (
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/internal/boltfile"
)

var errIndexDamaged = boltfile.ErrDamaged

// indexFile is one open index file, and how far it is known to match the blob files.
// A damaged one is replaced whole.
type indexFile struct {
	db *boltfile.File

	// scanned marks the shards where a blob that is not indexed is not there.
	scanned [shardCount]atomic.Bool
	// ready is closed once writes and lists may rely on the index.
	ready     chan struct{}
	markReady func()
	// verified is set once the scan is over and what it adopted has been verified.
	verified atomic.Bool
}

func (x *indexFile) isReady() bool {
	select {
	case <-x.ready:
		return true
	default:
		return false
	}
}

func (x *indexFile) close() error { return x.db.Close() }

func openIndex(path string) (*indexFile, error) {
	db, err := boltfile.Open(path, boltfile.Layout{Create: createSchema, Check: checkSchema, Migrate: migrateSchema})
	if err != nil {
		return nil, err
	}
	x := &indexFile{db: db, ready: make(chan struct{})}
	x.markReady = sync.OnceFunc(func() { close(x.ready) })
	return x, nil
}

func (x *indexFile) view(read func(tables) error) error {
	return x.db.View(func(tx *bolt.Tx) error { return read(tables{tx}) })
}

// write runs a transaction, and commits it if fill says so.
func (x *indexFile) write(fill func(tables) (commit bool, err error)) error {
	return x.db.Write(func(tx *bolt.Tx) (bool, error) { return fill(tables{tx}) })
}
