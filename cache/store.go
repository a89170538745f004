// Package cache is the local blob store: one file per blob, named by its SHA-256, and an index
// of who has claimed each blob and which is evicted first. It knows no HTTP and no Nostr.
//
// A blob is an upload if some key has a claim on it, and otherwise a cached copy. It has
// expired once all its claims have, or it has reached the age limit.
//
// The index can be rebuilt from the files and from the record log, a second copy of its records.
// One goroutine makes every change to all three, so changes never race, and readers do not wait for it. With
// an S3 bucket, the bucket is the source of truth for uploads, and the files are a cache in
// front of it.
//
// Begin with Writer (writer.go) and Store.KeepCopy (copy.go) for storing a blob, Store.Borrow (borrow.go)
// for serving one, batch.go for the goroutine that makes changes, and backend.go for where uploads are kept.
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
	"golang.org/x/sync/singleflight"

	"github.com/drupe-cache/drupe/cache/internal/backup"
	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/chunks"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/limit"
	"github.com/drupe-cache/drupe/cache/internal/pending"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
	"github.com/drupe-cache/drupe/cache/internal/scrub"
	"github.com/drupe-cache/drupe/cache/internal/sieve"
	"github.com/drupe-cache/drupe/cache/internal/throttle"
	"github.com/drupe-cache/drupe/cache/internal/tiers"
	"github.com/drupe-cache/drupe/internal/ledger"
)

const defaultCleanupInterval = 30 * time.Second

// Store is a folder of blobs. Its methods may be called concurrently.
type Store struct {
	options Options
	root    *disk.Root
	lock    *flock.Flock
	tiers   *tiers.Tiers
	// backend keeps the uploads, claims, blocks and bans.
	backend backend
	limits  limits

	index atomic.Pointer[index.Index]
	// rebuildMu guards the replacement of the index. It may be taken with any other lock held,
	// so nothing waits for another of the store's locks while holding it.
	rebuildMu sync.Mutex
	records   *recordlog.Log
	// skipLoggedCopies is set for a Sync of a folder whose index was removed. That is how an operator
	// fills a new bucket from a node's cache, so the cached copies must be adopted as uploads.
	skipLoggedCopies bool
	// lastTotals is the index's totals as the last commit left them.
	lastTotals atomic.Pointer[index.Totals]

	blocks *ledger.Ledger[Hash, storedBlock]
	bans   *ledger.Ledger[Owner, blob.StoredDecision]
	// blocksMu serializes changes to the folder's blocks. It is held while waiting for a batch,
	// so a batch must never take it.
	blocksMu sync.Mutex

	throttle    throttle.Throttle
	hashBuffers *disk.HashBuffers
	chunks      *chunks.Table
	evictions   blob.EvictionCounter
	report      limit.Report
	settling    *limit.Settling
	rooms       limit.Rooms
	// sieve is nil unless it is the policy, and scrubber unless there is a ScrubPeriod.
	sieve    *sieve.Sieve
	scrubber *scrub.Scrubber

	// pending has the copies that KeepCopy has not stored yet.
	pending *pending.Queue
	// changes carries requests to applyChanges.
	changes chan *change
	// lastTimestamp is the newest stored time of any blob, and nextMissing where lookForMissing goes
	// on. unfinished is the changes to files that no commit has recorded, after a crash or a failed
	// batch. Only applyChanges uses these.
	unfinished    []recordlog.Change
	lastTimestamp int64
	nextMissing   index.Position

	scanWanted   chan struct{}
	verifyWanted chan *index.Index
	// verifications lets concurrent readers of an unverified file hash it once.
	verifications singleflight.Group
	tombstones    index.Tombstones
	damage        damageCounts

	// closing ends when Close begins. background counts the store's own goroutines, which Close
	// waits for. The backend counts its own.
	closing    context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
	closeOnce  sync.Once
}

// Open locks the storage folder for this process, and starts indexing and cleaning it in
// the background.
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
		tiers:        tiers.New(options.Path, options.HotBytes),
		hashBuffers:  disk.NewHashBuffers(),
		pending:      pending.NewQueue(),
		changes:      make(chan *change),
		scanWanted:   make(chan struct{}, 1),
		damage:       damageCounts{signal: make(chan struct{}, 1)},
		report:       limit.Report{Log: options.Log},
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
		options.Log.Warn().Time("newest_blob", newest).Msg("the clock is behind the newest blob; new blobs will still be evicted after that one")
	}
	s.loadSieve()
	s.closing, s.stop = context.WithCancel(context.Background())
	s.root.Trash = trash{s}
	if !s.settling.MayRestore.Load() {
		s.report.Restored(Usage{}, s.lastTotals.Load().Trash)
	}
	s.requestScan()
	s.background.Go(s.applyChanges)
	s.background.Go(func() { s.pending.Run(s.closing, s.storeCopies) })
	s.background.Go(func() {
		s.logFailure(s.root.RunLateSyncs(s.closing), "cannot sync a cached copy; until a restart, new copies are hashed whenever they are opened")
	})
	s.background.Go(s.maintain)
	s.background.Go(s.verifyIndexes)
	s.background.Go(s.closeIdleFiles)
	s.startScrub()
	if err := s.backend.start(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if waiting := s.lastTotals.Load().Trash; waiting.Files > 0 && s.settling.MayRestore.Load() {
		_ = s.awaitIndex() // so that a small trash is back before the first request
	}
	return s, nil
}

// openFolder creates and locks the storage folder, empties its temp folder, and loads the
// denylist, the index and the unfinished uploads.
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
	if err = s.root.EmptyTempDir(); err != nil {
		return err
	}
	_ = s.root.Remove(backup.MarkPath) // a folder that is in use is no longer a backup to overwrite
	s.settling = limit.BeginSettling(s.root.Root, s.limits.applied)
	if s.options.forSync {
		s.settling.MayRestore.Store(false)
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

// closeFolder closes whatever openFolder has opened, even if that failed halfway.
func (s *Store) closeFolder() (err error) {
	s.rebuildMu.Lock()
	defer s.rebuildMu.Unlock()
	if x := s.index.Load(); x != nil {
		err = x.Close()
	}
	if s.records != nil {
		s.records.Close()
	}
	if s.root != nil {
		err = errors.Join(err, s.root.Close())
	}
	if s.lock != nil {
		err = errors.Join(err, s.lock.Close())
	}
	return err
}

// Close stores the pending copies, stops the background work, waits for it, and unlocks the folder.
// Blobs that are open stay readable, and calls that are waiting or hashing fail. It may be called more than once.
func (s *Store) Close() (err error) {
	s.closeOnce.Do(func() {
		s.pending.Close()
		s.stop()
		s.background.Wait()
		s.backend.wait()
		s.tiers.Close()
		s.saveSieve()
		s.report.Close()
		err = s.closeFolder()
	})
	return err
}

// Usage returns what the indexed blobs in the folder take up.
func (s *Store) Usage() (Usage, error) {
	s.pending.Flush()
	var totals index.Totals
	err := retryAfterRebuild(func() (err error) {
		totals, err = s.totals()
		return err
	})
	return totals.All(), err
}

// totals reads the index's totals for the folder.
func (s *Store) totals() (totals index.Totals, err error) {
	err = s.view(func(t index.Tables) error {
		totals, err = t.Totals()
		return err
	})
	return totals, err
}
