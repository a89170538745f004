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
	// maxBatch is how many waiting changes share one index commit.
	maxBatch = 64
	// maxSyncs is how many folders are synced at once.
	maxSyncs = 16
)

// change is a request to the goroutine that alters files and index.
type change struct {
	// apply alters files first and the index second, so that a crash in between
	// leaves only what a scan puts right.
	apply func(*batch) error
	done  chan error
}

// batch is one index transaction, and the file work that must be durable before it.
type batch struct {
	index.Tables
	store  *Store
	index  *index.Index
	now    time.Time
	totals index.Totals
	// evictions count once the batch is committed.
	evictions Evictions

	// throttled is set while a change does a step of a long eviction.
	throttled bool

	dirty bool
	// failure spoils the whole batch, unlike an error that one change returns.
	failure       error
	dirsToSync    map[string]bool
	changedShards [blob.ShardCount]bool
	// renames are taken back if the commit fails, and trash is removed if it does not.
	renames  []renamedFile
	toUnlink []string
}

// update applies a change and returns once it is durable.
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

// updateBlob is update for what a client asks. That must see the blob's file if
// there is one, and needs an index that knows the other blobs.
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

// collectBatch adds the changes that are already waiting, and waits for none.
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
	// The files stay as the index now has them, or blobs brought back would have no claims.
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

// rollBack takes back what it can of a failed batch, and leaves the rest to the scan.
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

// save turns the record old into updated. Either may be nil.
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

func (b *batch) markDirty(err error) {
	b.dirty = true
	b.failure = errors.Join(b.failure, err)
}

// nextTimestamp returns the time for the back of the queue. It is later than any before it
// whatever the clock says, or a new blob could be the first to be evicted.
func (b *batch) nextTimestamp() int64 {
	b.store.lastTimestamp = max(b.now.UnixNano(), b.store.lastTimestamp+1)
	return b.store.lastTimestamp
}

// visibleRecord returns the record of a blob that has not ended and is not blocked, or ErrNotFound.
func (b *batch) visibleRecord(h Hash) (*blob.Record, error) {
	r, err := b.Record(h)
	if err == nil && !b.store.isVisible(r, b.now) {
		return nil, ErrNotFound
	}
	return r, err
}
