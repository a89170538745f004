// Package cache is the blob store: one file per blob, named by its SHA-256, and
// an index of who holds what and which goes first. It knows no HTTP and no Nostr.
//
// The files are the truth, and the index can be rebuilt from them. One goroutine
// makes every change to either (see batch.go), so changes never race each other;
// readers do not wait for it. With an S3 bucket (see remote.go), that is the truth
// about uploads, and the files are a cache before it.
package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"
	"github.com/rs/zerolog"
	"golang.org/x/sync/singleflight"

	"github.com/drupe-cache/drupe/internal/ledger"
	"github.com/drupe-cache/drupe/internal/s3"
)

// The reasons for which the store refuses.
var (
	ErrNotFound = errors.New("blob not found")
	ErrNotOwner = errors.New("this key did not upload the blob")
	ErrMismatch = errors.New("the bytes do not have the expected SHA-256")
	// ErrTooLarge means that the blob can never fit; ErrNoSpace that it may later.
	ErrTooLarge = errors.New("the blob is larger than the whole store")
	ErrNoSpace  = errors.New("there is no room for the blob")
	// ErrIndexing means that the index is being built, and that trying again will help.
	ErrIndexing = errors.New("the storage folder is still being indexed")
	ErrQuota    = errors.New("the blob does not fit in this key's quota")
	// ErrBlocked comes with ErrNotFound for a read.
	ErrBlocked   = errors.New("the blob is blocked on this server")
	ErrBanned    = errors.New("this key is banned on this server")
	ErrNotBarred = errors.New("there is no such block or ban")
	// ErrChunkMisfit is about one chunk, and ErrUnfinished about all that its sender has begun.
	ErrChunkMisfit = errors.New("the chunk does not fit its upload")
	ErrUnfinished  = errors.New("too much of this client's uploads is unfinished")
	ErrUploadLost  = errors.New("the upload is no longer here, and must start again")
	// ErrUnavailable means that the bucket could not be asked. A write may have been made all the same.
	ErrUnavailable = s3.ErrUnavailable

	errClosed = errors.New("the store is closed")
)

const (
	stateDir = ".drupe"
	tempDir  = stateDir + "/tmp"

	defaultCleanupInterval = 30 * time.Second
)

// Options configures a Store. A limit of 0 is no limit.
type Options struct {
	// Path is the storage folder, which is made if it is missing.
	Path string

	MaxBytes int64
	MaxFiles int64
	MaxAge   time.Duration
	// MinFreeBytes is how much of the disk writes leave free.
	MinFreeBytes int64
	// ProtectUploads evicts cached copies first, and never an upload to make room for one.
	ProtectUploads bool
	// Sieve makes room with blobs that have had no Visit lately, and not simply with the oldest.
	Sieve bool

	// Bucket, if set, is where uploads, claims, blocks and bans are kept. MaxAge holds there too,
	// and MaxBucketBytes in the place of MaxBytes. Closing it ends the writes under way.
	Bucket         *s3.Bucket
	MaxBucketBytes int64

	// HotBytes is the memory for small blobs that are borrowed often. Here 0 is none.
	HotBytes int64

	// MaxUnfinishedBytes bounds the chunks that wait for the rest of their blobs: those
	// of listed senders and, apart from them, all others. One sender may have half.
	MaxUnfinishedBytes int64
	// ChunkTimeout is how long an unfinished upload is kept after its last chunk.
	ChunkTimeout time.Duration

	// CleanupInterval is how often ended blobs leave the disk. They are not served meanwhile.
	CleanupInterval time.Duration
	// Now defaults to time.Now.
	Now func() time.Time
	Log zerolog.Logger

	// forSync is set by Sync, which must remove nothing from the folder or the bucket.
	forSync bool
	// Tests watch or break fsync, and change maxIndexWait, maxWritePatience, pollInterval and removalPause.
	fsync                                                func(*os.File) error
	indexWait, throttledWait, pollInterval, removalPause time.Duration
}

// Usage is an amount of storage.
type Usage struct {
	Bytes int64
	Files int64
}

// Store is a folder of blobs. Its methods may be called concurrently.
type Store struct {
	options Options
	// root lets files be renamed and removed while they are open on Windows too.
	root *os.Root
	// folder is root too, for openBeneath.
	folder *os.File
	lock   *flock.Flock
	tiers  *tiers
	// remote is nil unless there is a bucket.
	remote *remote

	index atomic.Pointer[indexFile]
	// rebuildMu guards the replacement of the index.
	rebuildMu sync.Mutex

	blocks *ledger.Ledger[Hash, storedBlock]
	bans   *ledger.Ledger[Owner, storedDecision]
	// blocksMu keeps changes to blocks apart. It is taken before a change is queued.
	blocksMu sync.Mutex

	throttle    throttle
	hashBuffers *hashBuffers
	chunks      *chunkTable
	evictions   evictionCounter
	rooms       rooms
	// sieve is nil unless it is the policy.
	sieve *sieve

	changes chan *change
	// lastTimestamp belongs to the goroutine that applies changes.
	lastTimestamp int64

	scanWanted    chan struct{}
	verifyWanted  chan *indexFile
	verifications singleflight.Group
	tombstones    tombstones

	closing    context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
}

// Open takes the folder for this process, and starts indexing and cleaning it
// in the background.
func Open(options Options) (*Store, error) {
	if options.Now == nil {
		options.Now = time.Now
	}
	if options.fsync == nil {
		options.fsync = (*os.File).Sync
	}
	options.indexWait = cmp.Or(options.indexWait, maxIndexWait)
	options.throttledWait = cmp.Or(options.throttledWait, maxThrottledWait)
	options.pollInterval = cmp.Or(options.pollInterval, pollInterval)
	options.removalPause = cmp.Or(options.removalPause, removalPause)
	// With a bucket, an upload on the disk is one that the bucket lacks.
	options.ProtectUploads = options.ProtectUploads || options.Bucket != nil
	if options.CleanupInterval <= 0 {
		options.CleanupInterval = defaultCleanupInterval
	}
	s := &Store{
		options:      options,
		tiers:        newTiers(options.HotBytes),
		hashBuffers:  newHashBuffers(),
		rooms:        rooms{byOwner: usageByOwner{}},
		changes:      make(chan *change),
		scanWanted:   make(chan struct{}, 1),
		verifyWanted: make(chan *indexFile, 1),
	}
	if options.Bucket != nil {
		s.remote = newRemote(s)
	}
	if err := s.openFolder(); err != nil {
		return nil, errors.Join(fmt.Errorf("storage folder %s: %w", options.Path, err), s.closeFolder())
	}
	if newest := time.Unix(0, s.lastTimestamp); newest.After(options.Now().Add(maxMtimeAhead)) {
		options.Log.Warn().Time("newest_blob", newest).Msg("the clock is behind the newest blob; new blobs are dated just after that one")
	}
	s.loadSieve()
	s.closing, s.stop = context.WithCancel(context.Background())
	s.requestScan()
	s.background.Go(s.applyChanges)
	s.background.Go(s.maintain)
	s.background.Go(s.verifyIndexes)
	s.background.Go(s.closeIdleFiles)
	if s.remote == nil {
		s.warnOfMissingBucket()
	} else if err := s.remote.start(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Store) openFolder() (err error) {
	if err = os.MkdirAll(filepath.Join(s.options.Path, stateDir), 0o755); err != nil {
		return err
	}
	if s.root, err = os.OpenRoot(s.options.Path); err != nil {
		return err
	}
	if s.folder, err = s.root.Open("."); err != nil {
		return err
	}
	s.lock = flock.New(filepath.Join(s.options.Path, stateDir, "lock"))
	locked, err := s.lock.TryLock()
	if err != nil {
		return err
	}
	if !locked {
		return errors.New("it is in use by another Drupe process; stop that one, or give this one a folder of its own")
	}
	// Whatever is in the temp folder was never acknowledged, or has been evicted.
	if err = s.root.RemoveAll(tempDir); err != nil {
		return err
	}
	if err = s.root.Mkdir(tempDir, 0o755); err != nil {
		return err
	}
	if err = s.loadDenylist(); err != nil {
		return err
	}
	if err = s.loadIndex(); err != nil {
		return err
	}
	if err = s.loadChunks(); err != nil {
		return err
	}
	return errors.Join(s.syncDir(stateDir), s.syncDir("."), s.index.Load().view(func(t tables) error {
		s.lastTimestamp = t.newest()
		return nil
	}))
}

func (s *Store) closeFolder() (err error) {
	s.rebuildMu.Lock()
	defer s.rebuildMu.Unlock()
	if x := s.index.Load(); x != nil {
		err = x.close()
	}
	if s.folder != nil {
		_ = s.folder.Close()
	}
	if s.root != nil {
		err = errors.Join(err, s.root.Close())
	}
	if s.lock != nil {
		err = errors.Join(err, s.lock.Close())
	}
	return err
}

// Close stops the background work, waits for it, and gives up the folder.
// Blobs that are open stay readable.
func (s *Store) Close() error {
	first := s.closing.Err() == nil
	s.stop()
	s.background.Wait()
	if s.tiers.close(); first {
		s.saveSieve()
	}
	return s.closeFolder()
}

// Usage returns what the indexed blobs take up.
func (s *Store) Usage() (Usage, error) {
	var totals storeTotals
	err := retryAfterRebuild(func() (err error) {
		totals, err = s.totals()
		return err
	})
	return totals.all(), err
}

func (s *Store) totals() (totals storeTotals, err error) {
	err = s.view(func(t tables) error {
		totals, err = t.totals()
		return err
	})
	return totals, err
}
