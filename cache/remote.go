package cache

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/s3"
)

const (
	housekeepingInterval = 10 * time.Minute
	// abandonedPartsAge is how long after its last part a multipart upload counts as abandoned.
	abandonedPartsAge = 15 * time.Minute
	// maxCatchUp is how long a start waits to learn what happened while the node was away.
	maxCatchUp = 3 * time.Second
)

// errCataloging is ErrIndexing in words that fit the bucket.
var errCataloging error = catalogingError{}

type catalogingError struct{}

func (catalogingError) Error() string { return "this node is still listing the bucket" }
func (catalogingError) Unwrap() error { return ErrIndexing }

// remote is the S3 bucket that has the uploads, and that other nodes change too.
// docs/architecture.md says why its steps are safe without locks or conditional writes.
type remote struct {
	store  *Store
	bucket *s3.Bucket

	journal  journal
	denylist denylist
	lookups  lookupGroup
	reserved reservations
	gcQueue  hashSet
	evicted  blob.EvictionCounter

	followWorker, publishWorker, scanWorker, trimWorker *worker
	// connected is the index whose catalog has been checked against the bucket's identity.
	connected atomic.Pointer[index.Index]
	// journalGaps counts the times that changes may have been missed, which only a survey mends.
	journalGaps   atomic.Int64
	lastTimestamp atomic.Int64
}

func newRemote(s *Store) *remote {
	r := &remote{
		store: s, bucket: s.options.Bucket,
		journal:      journal{node: rand.Text()[:12], applied: map[string]bool{}},
		lookups:      lookupGroup{running: map[Hash]*lookupCall{}, queued: map[Hash]*lookupCall{}},
		followWorker: newWorker(), publishWorker: newWorker(), scanWorker: newWorker(), trimWorker: newWorker(),
	}
	r.denylist.objects = map[string]denyObject{}
	r.denylist.active.Store(&map[denyEntry]bool{})
	return r
}

// start goes on without a bucket that is down, if this folder has reached it before.
func (r *remote) start() error {
	s, ctx := r.store, r.store.closing
	address, _, err := s.knownBucket()
	if err = errors.Join(err, r.view(r.denylist.load)); err != nil {
		return err
	}
	isKnown := address == r.bucket.Address()
	if !isKnown {
		err = r.checkWritable(ctx)
	}
	if err == nil {
		err = r.connect(ctx)
	}
	failure, _ := errors.AsType[*s3.Failure](err)
	if err != nil && (failure == nil || failure.Fault != s3.Outage || !isKnown || s.options.forSync) {
		return err
	}
	inBackground := func(c *worker, interval time.Duration, work func(context.Context) error, failed string) {
		s.background.Go(func() {
			c.loop(ctx, interval, func(ctx context.Context) error {
				err := work(ctx)
				r.logFailure(err, failed)
				return err
			})
		})
	}
	if inBackground(r.publishWorker, pollInterval, r.flush, "cannot tell the other nodes of changes"); s.options.forSync {
		return nil
	}
	housekeeping := newWorker()
	inBackground(r.followWorker, s.options.pollInterval, r.follow, "cannot follow the changes in the bucket")
	inBackground(r.scanWorker, fullScanRetry, new(fullScan{remote: r}).resume, "cannot list the bucket")
	inBackground(r.trimWorker, s.options.CleanupInterval, r.trim, "cannot clean up in the bucket")
	inBackground(housekeeping, housekeepingInterval, r.housekeep, "cannot clear leftovers out of the bucket")
	if err != nil {
		s.options.Log.Warn().Str("error", failure.Detail).Msg("starting without the bucket, which cannot be reached")
		return nil
	}
	housekeeping.trigger()
	brief, cancel := context.WithTimeout(ctx, maxCatchUp)
	defer cancel()
	_ = r.followWorker.trigger().wait(brief)
	r.awaitComplete(startGrace)
	return nil
}

// checkWritable finds a key that may only read. Should the object be left, it is pruned as the journal's oldest entry.
func (r *remote) checkWritable(ctx context.Context) error {
	key := journalKey(time.Time{}) + "-" + r.journal.node
	err := r.bucket.Write(ctx, key, nil)
	if err == nil {
		_, err = r.bucket.Delete(ctx, key)
	}
	return err
}

// logFailure leaves an unavailable bucket to package s3, which says so once.
func (r *remote) logFailure(err error, message string) {
	if !errors.Is(err, ErrUnavailable) && !errors.Is(err, context.Canceled) && !errors.Is(err, ErrIndexing) {
		r.store.logFailure(err, message)
	}
}

// connect finds where in the journal to go on, and if it cannot, distrusts the catalog until a survey.
func (r *remote) connect(ctx context.Context) error {
	identity, err := r.identify(ctx)
	if err != nil {
		return err
	}
	var x *index.Index
	err = r.store.update(func(b *batch) error {
		c := b.Catalog()
		if _, known := c.Bucket(); known != "" && known != identity {
			// What this bucket never had was not deleted from it, nor a bar lifted.
			b.markDirty(b.EmptyCatalog())
		}
		cursor, err := c.JournalCursor()
		if err != nil {
			return err
		}
		if x, r.journal.cursor = b.index, cursor; r.hasFallenBehind() {
			r.journalGaps.Add(1)
			r.journal.cursor = r.bucket.Now().Add(-r.lookBack())
			b.markDirty(c.SetComplete(false))
		}
		b.markDirty(errors.Join(c.SetBucket(r.bucket.Address(), identity), r.saveCursor(c)))
		return nil
	})
	switch {
	case err != nil:
	case r.store.options.forSync:
		err = r.view(r.denylist.load)
	default:
		err = r.reloadDenylist(ctx)
	}
	if err == nil {
		r.connected.Store(x)
		r.scanWorker.trigger()
	}
	return err
}

func (r *remote) housekeep(ctx context.Context) error {
	isOurs := func(key string) bool {
		_, isBlob := hashOfObject(key)
		return isBlob || strings.HasPrefix(key, disk.StateDir+"/")
	}
	// The bars too, in case a node died between changing one and saying so.
	return errors.Join(r.reloadDenylist(ctx), r.pruneJournal(ctx), r.bucket.AbortAbandoned(ctx, r.bucket.Now().Add(-abandonedPartsAge), isOurs))
}

// BucketStats is what a store knows of its bucket.
type BucketStats struct {
	// Down says why the bucket is unavailable, or is nil.
	Down error
	// Usage is all that the bucket has only if Complete is set.
	Usage    Usage
	Complete bool
	MaxBytes int64
	// Evictions and Requests are this node's.
	Evictions Evictions
	Requests  s3.Requests
}

// BucketStats returns nil if there is no bucket. It sends no request.
func (s *Store) BucketStats() *BucketStats {
	r := s.remote
	if r == nil {
		return nil
	}
	totals, _ := r.totals() // the rest is needed most when the index cannot be read
	return &BucketStats{r.bucket.Err(), totals.All(), totals.Complete, s.options.MaxBucketBytes, r.evicted.Add(Evictions{}), r.bucket.Requests()}
}
