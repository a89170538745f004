package index

import (
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/boltfile"
)

// StepSize is how many blobs one step of a long job may change, so that the job neither builds
// a huge transaction nor keeps uploads waiting.
const StepSize = 512

var ErrDamaged = boltfile.ErrDamaged

// Index is one open index file, and how far it is known to match the blob files.
// A damaged one is replaced whole.
type Index struct {
	db *boltfile.File

	// Scanned marks the shards where a blob that is not indexed is not there.
	Scanned [blob.ShardCount]atomic.Bool
	// Ready is closed once writes and lists may rely on the index.
	Ready     chan struct{}
	MarkReady func()
	// Verified is set once the scan is over and what it adopted has been verified.
	Verified atomic.Bool
}

func (x *Index) IsReady() bool {
	select {
	case <-x.Ready:
		return true
	default:
		return false
	}
}

func (x *Index) Close() error { return x.db.Close() }

func Open(path string) (*Index, error) {
	db, err := boltfile.Open(path, boltfile.Layout{Create: createSchema, Check: checkSchema, Migrate: migrateSchema})
	if err != nil {
		return nil, err
	}
	x := &Index{db: db, Ready: make(chan struct{})}
	x.MarkReady = sync.OnceFunc(func() { close(x.Ready) })
	return x, nil
}

func (x *Index) View(read func(Tables) error) error {
	return x.db.View(func(tx *bolt.Tx) error { return read(Tables{tx}) })
}

// Write runs a transaction, and commits it if fill says so.
func (x *Index) Write(fill func(Tables) (commit bool, err error)) error {
	return x.db.Write(func(tx *bolt.Tx) (bool, error) { return fill(Tables{tx}) })
}
