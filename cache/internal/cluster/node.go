package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/limit"
	"github.com/drupe-cache/drupe/internal/s3"
)

const (
	// housekeepingInterval is how often housekeep runs.
	housekeepingInterval = 10 * time.Minute
	// abandonedPartsAge is how long after its last part a multipart upload counts as abandoned.
	abandonedPartsAge = 15 * time.Minute
	// maxCatchUp is how long a start waits to learn what happened while the node was away.
	maxCatchUp = 3 * time.Second
)

// errCataloging is returned while the first full scan is under way. It matches ErrIndexing,
// but its text speaks of the bucket.
var errCataloging error = catalogingError{}

// catalogingError is the type of errCataloging.
type catalogingError struct{}

func (catalogingError) Error() string { return "this node is still listing the bucket" }
func (catalogingError) Unwrap() error { return blob.ErrIndexing }

// Node is this process's view of the S3 bucket, and its part in the work on it. Its methods
// may be called concurrently.
type Node struct {
	store   Store
	options Options
	bucket  *s3.Bucket
	// workers counts the goroutines that Start has started.
	workers sync.WaitGroup

	journal  journal
	denylist denylist
	lookups  lookupGroup
	// gcQueue holds the blobs that may have garbage in the bucket.
	gcQueue hashSet
	evicted blob.EvictionCounter
	report  limit.Report
	// limitsRecords is the bucket's records of limits, as the trim last read them.
	limitsRecords atomic.Pointer[[]limitsRecord]
	change        limitChange
	// limitsChecked is when checkLimits last asked the bucket, in Unix nanoseconds.
	limitsChecked atomic.Int64
	// policyOutdated is set when checkLimits has seen a start that limitsRecords lacks.
	policyOutdated atomic.Bool
	// syncRecorded is set once recordSync has written its record.
	syncRecorded atomic.Bool
	// scanned is set once this process has finished a full scan.
	scanned atomic.Bool

	// The workers and JournalGaps are exported so that package cache's tests can drive a node.

	// PublishWorker writes this node's changes to the journal, and FollowWorker applies those
	// of the other nodes.
	PublishWorker, FollowWorker *Worker
	// ScanWorker lists the whole bucket when that is due.
	ScanWorker *Worker
	// TrimWorker removes expired blobs, blobs over the limit, and garbage.
	TrimWorker *Worker
	// HousekeepingWorker runs housekeep.
	HousekeepingWorker *Worker

	// connected is the index whose catalog has been checked against the bucket's identity.
	connected atomic.Pointer[index.Index]
	// JournalGaps counts the times that the node may have missed changes. Each increase makes a
	// full scan due.
	JournalGaps atomic.Int64
	// lastTimestamp is the latest time that tick has returned.
	lastTimestamp atomic.Int64
}

// NewNode returns a Node that has sent no request yet. Call Start once the store can apply
// updates.
func NewNode(store Store, options Options) *Node {
	options.PollInterval = cmp.Or(options.PollInterval, pollInterval)
	options.RemovalPause = cmp.Or(options.RemovalPause, removalPause)
	n := &Node{
		store: store, options: options, bucket: options.Bucket,
		journal:      journal{node: rand.Text()[:12], applied: map[string]bool{}},
		lookups:      lookupGroup{running: map[blob.Hash]*lookupCall{}},
		FollowWorker: newWorker(), PublishWorker: newWorker(), ScanWorker: newWorker(), TrimWorker: newWorker(),
		HousekeepingWorker: newWorker(),
	}
	n.report.Log = options.Log
	n.limitsRecords.Store(new([]limitsRecord))
	n.denylist.objects = map[string]DenyObject{}
	n.denylist.active.Store(&map[DenyEntry]bool{})
	return n
}

// Start connects to the bucket and starts the workers, which run until ctx ends. It waits
// briefly to catch up with the other nodes. If the bucket is down, Start fails unless the
// folder has used that bucket before and this is not a sync.
func (n *Node) Start(ctx context.Context) error {
	address, _, err := n.knownBucket()
	if err = errors.Join(err, n.View(n.denylist.load)); err != nil {
		return err
	}
	isKnown := address == n.bucket.Address()
	if !isKnown {
		err = n.checkWritable(ctx)
	}
	if err == nil {
		err = n.connect(ctx)
	}
	failure, _ := errors.AsType[*s3.Failure](err)
	if err != nil && (failure == nil || failure.Fault != s3.Outage || !isKnown || n.options.ForSync) {
		return err
	}
	inBackground := func(w *Worker, interval time.Duration, work func(context.Context) error, failed string) {
		n.workers.Go(func() {
			w.loop(ctx, interval, func(ctx context.Context) error {
				err := work(ctx)
				n.logFailure(err, failed)
				return err
			})
		})
	}
	if inBackground(n.PublishWorker, pollInterval, n.flush, "cannot tell the other nodes of changes"); n.options.ForSync {
		return nil
	}
	if err == nil {
		n.logFailure(n.recordLimits(ctx), "cannot record the limits in the bucket") // the trim tries again
	}
	inBackground(n.FollowWorker, n.options.PollInterval, n.follow, "cannot follow the changes in the bucket")
	inBackground(n.ScanWorker, fullScanRetry, new(fullScan{Node: n}).resume, "cannot list the bucket")
	inBackground(n.TrimWorker, n.options.CleanupInterval, n.trim, "cannot clean up in the bucket")
	inBackground(n.HousekeepingWorker, housekeepingInterval, n.housekeep, "cannot clear leftovers out of the bucket")
	if err != nil {
		n.options.Log.Warn().Str("error", failure.Detail).Msg("starting without the bucket, which cannot be reached")
		return nil
	}
	n.HousekeepingWorker.Trigger()
	limited, cancel := context.WithTimeout(ctx, maxCatchUp)
	defer cancel()
	_ = n.FollowWorker.Trigger().Wait(limited)
	if n.awaitComplete(ctx, n.options.StartWait) && n.lastPolicy().isChanging() {
		n.TrimWorker.Trigger()
	}
	return nil
}

// Wait returns once the workers have stopped, which they do when the context of Start ends.
// It logs what a tightened limit had removed by then.
func (n *Node) Wait() {
	n.workers.Wait()
	n.report.Warn(n.lastPolicy().trashTime)
}

// checkWritable writes and deletes a test object, so that read-only credentials stop the
// start. Should the object be left behind, it is pruned as the journal's oldest entry.
func (n *Node) checkWritable(ctx context.Context) error {
	key := journalKey(time.Time{}) + "-" + n.journal.node
	err := n.bucket.Write(ctx, key, nil)
	if err == nil {
		_, err = n.bucket.Delete(ctx, key)
	}
	return err
}

// logFailure logs an error of background work, unless it is nil or comes from a shutdown, a
// rebuild of the index, or an unavailable bucket. Package s3 logs an outage once.
func (n *Node) logFailure(err error, message string) {
	expected := []error{blob.ErrUnavailable, blob.ErrIndexing, blob.ErrClosed, context.Canceled}
	if err != nil && !slices.ContainsFunc(expected, func(target error) bool { return errors.Is(err, target) }) {
		n.options.Log.Error().Err(err).Msg(message)
	}
}

// connect checks the bucket's identity, loads the journal's cursor and reloads the
// denylist. If the cursor is missing or too old to go on from, it marks the catalog
// incomplete until a full scan.
func (n *Node) connect(ctx context.Context) error {
	identity, err := n.identify(ctx)
	if err != nil {
		return err
	}
	var x *index.Index
	err = n.store.Update(func(tx Tx) error {
		c := tx.Catalog()
		if _, known := tx.KnownBucket(); known != "" && known != identity {
			// The catalog describes another bucket. Start again, or all that this one lacks would be
			// taken for deleted, and its blocks and bans for lifted.
			tx.MarkDirty(tx.EmptyCatalog())
		}
		cursor, err := c.JournalCursor()
		if err != nil {
			return err
		}
		if x, n.journal.cursor = tx.Index(), cursor; n.hasFallenBehind() {
			n.JournalGaps.Add(1)
			n.journal.cursor = n.bucket.Now().Add(-n.lookBack())
			tx.MarkDirty(c.SetComplete(false))
		}
		tx.MarkDirty(errors.Join(c.SetBucket(n.bucket.Address(), identity), n.saveCursor(c)))
		return nil
	})
	switch {
	case err != nil:
	case n.options.ForSync:
		err = n.View(n.denylist.load)
	default:
		err = n.reloadDenylist(ctx)
	}
	if err == nil {
		n.connected.Store(x)
		n.ScanWorker.Trigger()
	}
	return err
}

// housekeep reloads the denylist, prunes the journal, and aborts Drupe's abandoned
// multipart uploads.
func (n *Node) housekeep(ctx context.Context) error {
	isOurs := func(key string) bool {
		_, isBlob := hashOfObject(key)
		return isBlob || strings.HasPrefix(key, disk.StateDir+"/")
	}
	// The denylist is reloaded in case a node died between changing it and writing the journal.
	return errors.Join(n.reloadDenylist(ctx), n.pruneJournal(ctx), n.bucket.AbortAbandoned(ctx, n.bucket.Now().Add(-abandonedPartsAge), isOurs))
}

// Evictions counts the blobs that this node has evicted from the bucket since its start.
func (n *Node) Evictions() blob.Evictions { return n.evicted.Add(blob.Evictions{}) }
