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

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/chunks"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/sieve"
	"github.com/drupe-cache/drupe/internal/ledger"
	"github.com/drupe-cache/drupe/internal/s3"
)

const (
	tempDir = disk.StateDir + "/tmp"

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

// Store is a folder of blobs. Its methods may be called concurrently.
type Store struct {
	options Options
	root    *disk.Root
	lock    *flock.Flock
	tiers   *tiers
	// backend keeps the uploads, claims, blocks and bans.
	backend backend
	limits  limits

	index atomic.Pointer[index.Index]
	// rebuildMu guards the replacement of the index.
	rebuildMu sync.Mutex

	blocks *ledger.Ledger[Hash, storedBlock]
	bans   *ledger.Ledger[Owner, blob.StoredDecision]
	// blocksMu keeps changes to blocks apart. It is taken before a change is queued.
	blocksMu sync.Mutex

	throttle    throttle
	hashBuffers *disk.HashBuffers
	chunks      *chunks.Table
	evictions   blob.EvictionCounter
	rooms       rooms
	// sieve is nil unless it is the policy.
	sieve *sieve.Sieve

	changes chan *change
	// lastTimestamp belongs to the goroutine that applies changes.
	lastTimestamp int64

	scanWanted    chan struct{}
	verifyWanted  chan *index.Index
	verifications singleflight.Group
	tombstones    index.Tombstones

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
	if options.CleanupInterval <= 0 {
		options.CleanupInterval = defaultCleanupInterval
	}
	s := &Store{
		options:      options,
		tiers:        newTiers(options.HotBytes),
		hashBuffers:  disk.NewHashBuffers(),
		rooms:        rooms{byOwner: index.UsageByOwner{}},
		changes:      make(chan *change),
		scanWanted:   make(chan struct{}, 1),
		verifyWanted: make(chan *index.Index, 1),
	}
	s.backend, s.limits = diskBackend{s}, diskLimits(options)
	if options.Bucket != nil {
		s.backend, s.limits = newBucketBackend(s), bucketLimits(options)
	}
	if err := s.openFolder(); err != nil {
		return nil, errors.Join(fmt.Errorf("storage folder %s: %w", options.Path, err), s.closeFolder())
	}
	if newest := time.Unix(0, s.lastTimestamp); newest.After(options.Now().Add(blob.MaxClockAhead)) {
		options.Log.Warn().Time("newest_blob", newest).Msg("the clock is behind the newest blob; new blobs are dated just after that one")
	}
	s.loadSieve()
	s.closing, s.stop = context.WithCancel(context.Background())
	s.requestScan()
	s.background.Go(s.applyChanges)
	s.background.Go(s.maintain)
	s.background.Go(s.verifyIndexes)
	s.background.Go(s.closeIdleFiles)
	if err := s.backend.start(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Store) openFolder() (err error) {
	if err = os.MkdirAll(filepath.Join(s.options.Path, disk.StateDir), 0o755); err != nil {
		return err
	}
	if s.root, err = disk.OpenRoot(s.options.Path, s.options.MinFreeBytes, s.options.fsync); err != nil {
		return err
	}
	s.lock = flock.New(filepath.Join(s.options.Path, disk.StateDir, "lock"))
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
	return errors.Join(s.root.SyncDir(disk.StateDir), s.root.SyncDir("."), s.index.Load().View(func(t index.Tables) error {
		s.lastTimestamp = t.Newest()
		return nil
	}))
}

func (s *Store) closeFolder() (err error) {
	s.rebuildMu.Lock()
	defer s.rebuildMu.Unlock()
	if x := s.index.Load(); x != nil {
		err = x.Close()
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
	s.backend.wait()
	if s.tiers.close(); first {
		s.saveSieve()
	}
	return s.closeFolder()
}

// Usage returns what the indexed blobs take up.
func (s *Store) Usage() (Usage, error) {
	var totals index.Totals
	err := retryAfterRebuild(func() (err error) {
		totals, err = s.totals()
		return err
	})
	return totals.All(), err
}

func (s *Store) totals() (totals index.Totals, err error) {
	err = s.view(func(t index.Tables) error {
		totals, err = t.Totals()
		return err
	})
	return totals, err
}
