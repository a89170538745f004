// Package index is the schema of the blob store's bbolt file: a record for each blob, and
// ordered tables that say which blob is oldest, which expires next, and who owns what. A table
// is what bbolt calls a bucket; here "bucket" means only an S3 bucket.
//
// Begin with Index (index.go) and Tables (tables.go). encoding.go has the byte layout.
package index

import (
	"errors"
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/boltfile"
)

// StepSize is how many blobs one step of a long job may change, so that the job neither builds
// a huge transaction nor keeps uploads waiting.
const StepSize = 512

// ErrDamaged means that the index file cannot be trusted, and must be rebuilt from the blob
// files.
var ErrDamaged = boltfile.ErrDamaged

// Index is one open index file, with flags that say how far it is known to match the blob
// files. The store replaces a damaged Index with a new one.
type Index struct {
	db     *boltfile.File
	listed *listedOwners

	// Scanned marks the shards that have been scanned. In those, a blob with no record has no
	// file either.
	Scanned [blob.ShardCount]atomic.Bool
	// Ready is closed once writes and lists may rely on the index.
	Ready chan struct{}
	// MarkReady closes Ready. It may be called more than once.
	MarkReady func()
	// Verified is set once the scan is over and the files that it adopted have been hashed.
	Verified atomic.Bool

	// writes counts the write transactions that have ended, and misses has each shard's last miss.
	writes atomic.Uint64
	misses [blob.ShardCount]atomic.Pointer[miss]
}

// miss says that a blob had no record after this many writes.
type miss struct {
	hash   blob.Hash
	writes uint64
}

// IsReady reports whether Ready is closed.
func (x *Index) IsReady() bool {
	select {
	case <-x.Ready:
		return true
	default:
		return false
	}
}

// Close closes the index file.
func (x *Index) Close() error { return x.db.Close() }

// Open opens the index file at path. It creates a missing one, and migrates one of an older
// format. The uploads on which none of the listed owners has a claim go into TableUnlisted, unless
// no owner is listed.
func Open(path string, listed []blob.Owner) (*Index, error) {
	db, err := boltfile.Open(path, boltfile.Layout{Create: createSchema, Check: checkSchema, Migrate: migrateSchema})
	if err != nil {
		return nil, err
	}
	x := &Index{db: db, listed: newListedOwners(listed), Ready: make(chan struct{})}
	x.MarkReady = sync.OnceFunc(func() { close(x.Ready) })
	if err := x.relist(); err != nil {
		return nil, errors.Join(err, x.Close())
	}
	return x, nil
}

// View calls read in a read transaction.
func (x *Index) View(read func(Tables) error) error {
	return x.db.View(func(tx *bolt.Tx) error { return read(Tables{tx, x.listed}) })
}

// Write calls fill in a write transaction, and commits if fill returns true and no error.
func (x *Index) Write(fill func(Tables) (commit bool, err error)) error {
	defer x.writes.Add(1)
	return x.db.Write(func(tx *bolt.Tx) (bool, error) { return fill(Tables{tx, x.listed}) })
}

// LookUp returns a blob's record whatever its state, or nil. It remembers a miss until the next write,
// since a blob that is being fetched is looked up at each step of its way.
func (x *Index) LookUp(h blob.Hash) (r *blob.Record, err error) {
	this, last := miss{h, x.writes.Load()}, &x.misses[h[0]]
	if known := last.Load(); known != nil && *known == this {
		return nil, nil
	}
	err = x.View(func(t Tables) (err error) {
		r, err = t.AnyRecord(h)
		return err
	})
	if r == nil && err == nil {
		last.Store(new(this))
	}
	return r, err
}

// Records returns the records of one shard, absent ones too, in the order of their hashes.
func (x *Index) Records(shard byte) (records []*blob.Record, err error) {
	err = x.View(func(t Tables) error {
		return t.EachRecord(shard, func(r *blob.Record) { records = append(records, r) })
	})
	return records, err
}
