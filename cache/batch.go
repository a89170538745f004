package cache

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/boltfile"
)

const (
	// maxBatch is how many waiting changes are applied in one index commit.
	maxBatch = 64
	// maxSyncs is how many folders are synced at once.
	maxSyncs = 16
)

// change is a request to the goroutine that alters the files and the index.
type change struct {
	// apply makes the change. It alters files first and the index second, so that a crash in
	// between leaves only what a scan puts right.
	apply func(*batch) error
	done  chan error
}

// batch is one write transaction on the index, with the file work that must be durable
// before it commits. Only the goroutine that applies changes uses it.
type batch struct {
	index.Tables
	store  *Store
	index  *index.Index
	now    time.Time
	totals index.Totals
	// evictions are added to the store's count once the batch is committed.
	evictions Evictions

	// throttled is set while a change does a step of a long eviction.
	throttled bool

	// dirty is set once there is something to commit.
	dirty bool
	// failure fails the whole batch, unlike an error that one change returns.
	failure       error
	dirsToSync    map[string]bool
	changedShards [blob.ShardCount]bool
	// renames are undone if the commit fails. The temp files in toUnlink are removed
	// afterwards.
	renames  []renamedFile
	toUnlink []string
}

// update has apply called in a batch, and returns once that is durable. An error from apply
// is returned, but does not undo what apply wrote.
func (s *Store) update(apply func(*batch) error) error {
	return s.withIndex(func(*index.Index) error {
		c := &change{apply: apply, done: make(chan error, 1)}
		select {
		case s.changes <- c:
			return disk.WrapDiskFull(<-c.done)
		case <-s.closing.Done():
			return blob.ErrClosed
		}
	})
}

// updateBlob is update for a client's change to one blob. It first indexes the blob's file
// if the scan has not reached it, and waits until the index knows all the other blobs.
func (s *Store) updateBlob(h Hash, apply func(*batch) error) error {
	if err := retryAfterRebuild(func() error { _, err := s.find(h); return err }); err != nil {
		return err
	}
	if err := s.awaitIndex(); err != nil {
		return err
	}
	return s.update(func(b *batch) error {
		if !b.index.IsReady() {
			return errIndexReplaced
		}
		return apply(b)
	})
}

// applyChanges is the goroutine that makes every change to the files and the index, in
// batches, until the store closes.
func (s *Store) applyChanges() {
	for {
		select {
		case first := <-s.changes:
			s.applyBatch(s.collectBatch(first))
		case <-s.closing.Done():
			return
		}
	}
}

// collectBatch returns first with the changes that are already waiting, up to maxBatch. It
// waits for none.
func (s *Store) collectBatch(first *change) []*change {
	changes := []*change{first}
	for len(changes) < maxBatch {
		select {
		case next := <-s.changes:
			changes = append(changes, next)
		default:
			return changes
		}
	}
	return changes
}

// applyBatch applies changes in one transaction, commits it or rolls it back, and sends
// each change its result.
func (s *Store) applyBatch(changes []*change) {
	b := &batch{store: s, index: s.index.Load(), now: s.options.Now(), dirsToSync: map[string]bool{}}
	results := make([]error, len(changes))
	failure := b.index.Write(func(t index.Tables) (commit bool, err error) {
		b.Tables = t
		if b.totals, err = t.Totals(); err != nil {
			return false, err
		}
		for i, c := range changes {
			results[i] = c.apply(b)
		}
		if b.failure != nil || !b.dirty {
			return false, b.failure
		}
		return true, b.prepareCommit()
	})
	// A commit that is in doubt is visible already, so it is not rolled back: the blobs that
	// came back would have no claims.
	if failure != nil && !errors.Is(failure, boltfile.ErrInDoubt) {
		b.rollBack()
	} else {
		s.evictions.Add(b.evictions)
	}
	s.tiers.endChanges()
	for _, name := range b.toUnlink {
		_ = s.root.Remove(name) // else the next start empties the temp folder
	}
	for i, c := range changes {
		c.done <- cmp.Or(failure, results[i])
	}
}

// prepareCommit syncs the folders whose names have changed, and writes the totals.
func (b *batch) prepareCommit() error {
	// Syncs that wait together share the disk's flushes.
	var syncs errgroup.Group
	syncs.SetLimit(maxSyncs)
	for dir := range b.dirsToSync {
		syncs.Go(func() error {
			if err := b.store.root.SyncDir(dir); !disk.IsNotExist(err) {
				return err
			}
			return nil
		})
	}
	if err := syncs.Wait(); err != nil {
		return err
	}
	return b.PutTotals(b.totals)
}

// rollBack undoes the renames of a failed batch as far as it can, and marks the shards that
// it changed for another scan.
func (b *batch) rollBack() {
	for _, m := range slices.Backward(b.renames) {
		_ = b.store.root.Rename(m.to, m.from)
	}
	for shard, written := range b.changedShards {
		if written {
			b.index.Scanned[shard].Store(false)
		}
	}
}

// save changes a blob's record from old to updated, and keeps the totals, the tiers and the
// sieve in step. old is nil for a new blob, and updated for a removed one. It touches no
// file.
func (b *batch) save(old, updated *blob.Record) {
	b.totals.Add(old, -1)
	b.totals.Add(updated, +1)
	h := cmp.Or(old, updated).Hash
	b.changedShards[h[0]] = true
	b.store.tiers.beginChange(h)
	b.store.backend.localRecordChanged(old, updated)
	if b.store.sieve != nil {
		b.store.sieve.RecordChanged(old, updated, b.store.lastTimestamp)
	}
	b.markDirty(b.Replace(old, updated))
}

// markDirty must be given the result of each write to the index, or nothing is committed.
// An error fails the whole batch.
func (b *batch) markDirty(err error) {
	b.dirty = true
	b.failure = errors.Join(b.failure, err)
}

// nextTimestamp returns the stored time for a blob that goes to the back of the queue. It
// is later than any before it whatever the clock says, or a new blob could be the first to
// be evicted.
func (b *batch) nextTimestamp() int64 {
	b.store.lastTimestamp = max(b.now.UnixNano(), b.store.lastTimestamp+1)
	return b.store.lastTimestamp
}

// visibleRecord returns a blob's record, or ErrNotFound if the blob is absent, expired or
// blocked.
func (b *batch) visibleRecord(h Hash) (*blob.Record, error) {
	r, err := b.Record(h)
	if err == nil && !b.store.isVisible(r, b.now) {
		return nil, ErrNotFound
	}
	return r, err
}
