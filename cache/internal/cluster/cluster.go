// Package cluster keeps the state that several nodes have in common in one S3 bucket: uploads,
// their claims, blocks and bans. It needs neither locks nor conditional writes.
//
// The bucket holds each blob as an object, and beside it one empty object for each claim and
// for each marker, which says that someone is writing or deleting the blob (keys.go). A put
// (put.go) and a delete (delete.go) each write before they list, so when two overlap, at least
// one sees the other. Each ends with a snapshot of the blob's keys (snapshot.go), and writes
// that to a journal in the bucket (journal.go). Every node applies the journal to a catalog in
// its own index (catalog.go), and a full scan finds what no journal tells (fullscan.go).
// Every node evicts (trim.go), by limits that the bucket records (limits.go). What a tightened
// limit removes goes to a trash (trash.go).
//
// Begin with Node (node.go).
package cluster

import (
	"context"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/s3"
)

// Options configures a Node. A limit of 0 is no limit.
type Options struct {
	Bucket *s3.Bucket
	// MaxBytes and MaxAge are the limits on the blobs in the bucket.
	MaxBytes int64
	MaxAge   time.Duration
	// TrashTime is how long the blobs that a new or tighter limit removes can be brought back. With 0
	// they are deleted.
	TrashTime time.Duration
	// ForSync makes a node that evicts nothing, applies no limits and does not follow the journal.
	// It also accepts a bucket other than the one that the folder last used.
	ForSync bool

	// CleanupInterval is how often the node looks for blobs to remove from the bucket.
	CleanupInterval time.Duration
	// TrimWait is the longest that TrimAndWait waits.
	TrimWait time.Duration
	// StartWait and CatalogWait are the longest that Start and ViewWhenComplete wait for the
	// catalog to be complete.
	StartWait, CatalogWait time.Duration
	// PollInterval and RemovalPause replace pollInterval and removalPause if set, for tests.
	PollInterval, RemovalPause time.Duration

	Now func() time.Time
	Log zerolog.Logger
}

// Store is what a Node needs from the local store, whose index holds the catalog.
type Store interface {
	// Index returns the open index. It is another value once a damaged index has been replaced.
	Index() *index.Index
	// View calls read in a read transaction, and again if the index was replaced meanwhile.
	View(read func(index.Tables) error) error
	// Update calls apply in a write transaction, and returns once its writes are durable. An
	// error from apply is returned, but does not undo what apply wrote.
	Update(apply func(Tx) error) error

	// Blocked reports whether a hash is blocked, in the bucket or in the local folder.
	Blocked(h blob.Hash) bool
	// LiftLocal lifts the folder's own block or ban, if it has one from before it used the bucket.
	LiftLocal(entry DenyEntry) error

	// RoomBytes returns how much of the bucket's limit is taken by things other than blobs.
	RoomBytes() int64
	// RecountRooms brings RoomBytes up to date with what other nodes have done.
	RecountRooms(ctx context.Context) error
	// CountRooms is RecountRooms for rooms that may never have been counted. It returns false if
	// their holder has not come yet, and the store then triggers TrimWorker when it does.
	CountRooms(ctx context.Context) (counted bool, err error)
	// CatalogComplete is called after each full scan of the bucket. If it fails, it is called again.
	// It succeeds only once the store has indexed its folder.
	CatalogComplete() error
}

// Tx is a write transaction on the local store's index.
type Tx interface {
	// Index returns the index that the transaction writes to.
	Index() *index.Index
	// Catalog, KnownBucket, EmptyCatalog and LastBefore are those of index.Tables.
	Catalog() index.Catalog
	KnownBucket() (address, identity string)
	EmptyCatalog() error
	LastBefore(table string, p index.Position) (index.Position, bool)
	// MarkDirty must be given the result of each write, or nothing is committed. An error rolls
	// the whole transaction back.
	MarkDirty(err error)
	// CatalogChanged is called before a blob's record in the catalog changes from old to
	// updated. If updated is nil, the store drops its copy of the blob.
	CatalogChanged(old, updated *blob.Record) error
	// DropCopy removes the store's copy of a blob, unless that is an upload which the bucket never had.
	DropCopy(h blob.Hash) error
}
