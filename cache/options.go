package cache

import (
	"os"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/internal/s3"
)

// Options configures a Store. A limit of 0 is no limit.
type Options struct {
	// Path is the storage folder, which is made if it is missing.
	Path string

	// MaxBytes and MaxFiles bound the blobs in the folder. MaxAge is how long a blob is kept
	// after it was stored or last claimed.
	MaxBytes int64
	MaxFiles int64
	MaxAge   time.Duration
	// MaxCopyAge, if set, replaces MaxAge for cached copies.
	MaxCopyAge *time.Duration
	// TrashTime is how long the uploads that a start removes for a new or tighter limit are kept, so
	// that a start with a looser one can bring them back. Unlike with the limits, 0 keeps none.
	TrashTime time.Duration
	// ScrubPeriod is the time in which every blob in the folder is hashed again. 0 is never.
	ScrubPeriod time.Duration
	// MinFreeBytes is how much of the disk writes leave free.
	MinFreeBytes int64
	// ProtectUploads evicts cached copies first, and never an upload to make room for one.
	ProtectUploads bool
	// ProtectIfOwned does the same for as long as some upload has a known owner. It keeps a cache that
	// is run on a server's folder from pushing the uploads out.
	ProtectIfOwned bool
	// Listed are the owners whose uploads ProtectUploads evicts last, and never to make room for a
	// Claim that is Unlisted. The zero Owner among them stands for the anonymous claim.
	Listed []Owner
	// Sieve evicts the blobs that have had no Loan.Visit lately, and not simply the oldest.
	Sieve bool

	// Bucket is where uploads, claims, blocks and bans are kept, if it is set. MaxAge applies
	// there too, and MaxBucketBytes bounds its size. Closing the bucket ends the writes under
	// way.
	Bucket         *s3.Bucket
	MaxBucketBytes int64

	// HotBytes is the memory for small blobs that are borrowed often. Unlike with the limits, 0
	// means none.
	HotBytes int64

	// MaxUnfinishedBytes bounds the chunks that wait for the rest of their blobs: those
	// of listed senders and, apart from them, all others. One sender may have half.
	MaxUnfinishedBytes int64
	// ChunkTimeout is how long an unfinished upload is kept after its last chunk.
	ChunkTimeout time.Duration

	// CleanupInterval is how often expired blobs are removed. They are not served while they
	// wait. The default is 30 seconds.
	CleanupInterval time.Duration
	// Now defaults to time.Now.
	Now func() time.Time
	Log zerolog.Logger

	// forSync is set by Sync. The store then evicts nothing, and removes no blob that has not
	// expired from the folder or the bucket.
	forSync bool
	// fsync and the waits below are set by tests, to watch or fail each sync and to change timing.
	fsync                                                func(*os.File) error
	indexWait, throttledWait, pollInterval, removalPause time.Duration
}
