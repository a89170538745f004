package cache

import (
	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// backend is where uploads, claims, blocks and bans are kept. diskBackend keeps them in the
// storage folder. bucketBackend keeps them in an S3 bucket, and wraps a diskBackend for cached
// copies and for what the folder held before it was given a bucket.
//
// A method with no comment has the contract of the Store method of the same name. All that
// write return once the write is durable.
type backend interface {
	denylistBackend

	// prepareIndex adds the backend's own tables to an index that has just been opened.
	prepareIndex(x *index.Index) error
	// start is called once the store can apply changes. It starts any background work.
	start() error
	// wait returns once the background work has stopped, after Store.closing has ended.
	wait()

	// commit stores the verified bytes of a Writer, as an upload or as a cached copy.
	commit(w *Writer, in *blob.Incoming) (info Info, created bool, err error)
	// claim adds a claim to a blob that the caller has opened, once admitClaim has allowed it.
	claim(opened *Blob, wanted Claim) (Info, error)
	release(h Hash, owner Owner) error
	remove(h Hash) error

	// lookUp returns a blob's current record. For a blob that is not held it returns nil or
	// ErrNotFound. The blob may have expired or be blocked.
	lookUp(h Hash) (*blob.Record, error)
	// describe returns what clients are told about a blob that has a file in the folder, or
	// ErrNotFound if they may no longer see it.
	describe(local *blob.Record) (Info, error)
	// viewList calls read with the tables that List pages through, once they are complete.
	viewList(read func(index.Tables) error) error
	// guessType returns a media type for a listed blob whose record has none.
	guessType(r *blob.Record) string
	// localRecordChanged is called within a batch when the record of a file in the folder
	// changes from old to updated. Either may be nil.
	localRecordChanged(old, updated *blob.Record)

	admitClaim(wanted Claim, size int64, oneOf ...Hash) error
	// reserveRoom checks bans and the quota for a Room and, if they allow it, calls take before
	// any other write can use up the quota.
	reserveRoom(wanted Claim, size int64, take func() error) error
	// evictFor evicts blobs for a Room that has just been committed.
	evictFor(room Usage) error
	// roomsOnDisk returns the Rooms that count toward the folder's limits: all that are taken,
	// and those of them that are committed.
	roomsOnDisk() (taken, committed Usage)
}

// denylistBackend is the part of a backend that keeps blocks and bans.
type denylistBackend interface {
	block(h Hash, d Decision, discard bool) (Block, error)
	unblock(h Hash) (restored bool, err error)
	ban(owner Owner, d Decision) error
	unban(owner Owner) error
	// isBlocked and isBanned answer from memory, since every request calls one of them.
	isBlocked(h Hash) bool
	isBanned(owner Owner) bool
	// listBlocks and listBans return their entries in no particular order.
	listBlocks() ([]Block, error)
	listBans() ([]Ban, error)
}
