package cache

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/limit"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
	"github.com/drupe-cache/drupe/internal/boltfile"
)

// maxBatch is how many waiting changes are applied in one index commit.
const maxBatch = 64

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
	files  *disk.Changes
	// saved has every change to a record, for the record log.
	saved []recordlog.Change
	// removals are the blobs whose files the batch has begun to remove.
	removals []recordlog.Change
	// settled, if set, ends the store's settling. It is called unless the batch fails.
	settled func()

	// These counts are added to the store's once the batch is committed. everyday and tightened are
	// evicted uploads. overdue and gaveWay left the trash, because their time was up or the disk was low.
	evictions                 Evictions
	everyday, tightened       limit.Removed
	adopted, overdue, gaveWay Usage
	damageFound, healed       int64

	// installs is set once the batch has stored any blob but an unsynced copy.
	installs bool
	// throttled is set while a change does a step of a long eviction.
	throttled bool

	// dirty is set once there is something to commit.
	dirty bool
	// failure fails the whole batch, unlike an error that one change returns.
	failure error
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

// updateInSteps calls step until it returns false or an error, in as many batches as it takes to
// keep each short.
func (s *Store) updateInSteps(step func(*batch) (more bool, err error)) (err error) {
	for more := true; more && err == nil; {
		err = s.update(func(b *batch) (err error) {
			for i := 0; i < index.StepSize && more && err == nil; i++ {
				more, err = step(b)
			}
			return err
		})
	}
	return err
}

// updateEach calls apply for each hash in a listing, in as many batches as it takes to keep each short.
func (s *Store) updateEach(names map[Hash][]blob.Suffix, apply func(*batch, Hash) error) error {
	left := slices.Collect(maps.Keys(names))
	if len(left) == 0 {
		return nil
	}
	return s.updateInSteps(func(b *batch) (bool, error) {
		h := left[0]
		left = left[1:]
		return len(left) > 0, apply(b, h)
	})
}

// updateBlob is update for a client's change to one blob.
func (s *Store) updateBlob(h Hash, apply func(*batch) error) error {
	if err := s.awaitBlob(h); err != nil {
		return err
	}
	return s.updateIfReady(apply)
}

// awaitBlob indexes a blob's file if the scan has not reached it, and waits until the index knows all
// the other blobs. Those include the copies answered so far, which must be ahead of it in the queue.
func (s *Store) awaitBlob(h Hash) error {
	s.pending.Flush()
	if err := retryAfterRebuild(func() error { _, err := s.find(h); return err }); err != nil {
		return err
	}
	return s.awaitIndex()
}

// updateIfReady is update for a change that needs the index to know every blob.
func (s *Store) updateIfReady(apply func(*batch) error) error {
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
	b := &batch{store: s, index: s.index.Load(), now: s.options.Now(), files: s.root.NewChanges()}
	results := make([]error, len(changes))
	failure := b.index.Write(func(t index.Tables) (commit bool, err error) {
		b.Tables = t
		if b.totals, err = t.Totals(); err != nil {
			return false, err
		}
		b.finishInterrupted()
		for i, c := range changes {
			results[i] = c.apply(b)
		}
		if b.failure != nil || !b.dirty {
			return false, b.failure
		}
		b.totals.Sequence = max(b.totals.Sequence, s.records.Head().Sequence) + 1
		return true, errors.Join(b.files.Sync(), b.PutTotals(b.totals))
	})
	// A commit that is in doubt is visible already, so it is not rolled back: the blobs that
	// came back would have no claims.
	if failure != nil && !errors.Is(failure, boltfile.ErrInDoubt) {
		b.rollBack()
	} else {
		b.afterCommit()
	}
	s.tiers.EndChanges()
	b.files.Finish()
	for i, c := range changes {
		c.done <- cmp.Or(failure, results[i])
	}
}

// afterCommit follows a batch that has not failed. It writes the batch's records to the record log,
// and adds its counts to the store's.
func (b *batch) afterCommit() {
	s := b.store
	s.unfinished = nil
	if b.settled != nil {
		b.settled()
	}
	if !b.dirty {
		return
	}
	s.records.Append(b.totals.Sequence, b.saved)
	s.lastTotals.Store(new(b.totals))
	s.evictions.Add(b.evictions)
	s.damage.add(b.damageFound, b.healed)
	s.report.CountTightened(b.tightened)
	s.report.CountEveryday(b.everyday)
	s.report.CountAdopted(b.adopted)
	s.report.CountOverdue(b.overdue)
	s.report.CountGaveWay(b.gaveWay)
	s.report.Summarize(b.now)
}

// rollBack undoes the renames of a failed batch as far as it can, and marks the shards that
// it changed for another scan.
func (b *batch) rollBack() {
	b.files.Undo()
	b.store.unfinished = append(b.store.unfinished, b.removals...) // a deleted file cannot be brought back
	for _, c := range b.saved {
		b.index.Scanned[c.Hash[0]].Store(false)
	}
}

// Totals returns the totals as the batch has changed them so far.
func (b *batch) Totals() (index.Totals, error) { return b.totals, nil }

// save changes a blob's record from old to updated, and keeps the totals, the tiers and the
// sieve in step. old is nil for a new blob, and updated for a removed one. It touches no
// file.
func (b *batch) save(old, updated *blob.Record) {
	s, h := b.store, cmp.Or(old, updated).Hash
	b.totals.Add(old, -1)
	b.totals.Add(updated, +1)
	b.saved = append(b.saved, recordlog.Change{Hash: h, Record: updated})
	b.markDirty(b.Replace(old, updated))
	if old, updated = blob.Present(old), blob.Present(updated); old == nil && updated == nil {
		return
	}
	s.tiers.BeginChange(h)
	s.backend.localRecordChanged(old, updated)
	if s.sieve != nil {
		s.sieve.RecordChanged(old, updated, s.lastTimestamp)
	}
	if updated != nil {
		s.lastTimestamp = max(s.lastTimestamp, updated.Stored)
	}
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

// cleanUpAndGet does to one blob what the next cleanup would, if it has reached the age limit or is in
// the trash. It then returns the blob's record whatever its state, or nil. Without that, a write could
// replace an aged upload whose claims belong in the trash.
func (b *batch) cleanUpAndGet(h Hash) (r *blob.Record, err error) {
	switch r, err = b.AnyRecord(h); {
	case err != nil || r == nil:
		return nil, err
	case r.State == blob.Trashed:
		_, err = b.checkTrashed(r)
	case !r.IsAbsent() && b.store.isAged(r, b.now):
		err = b.evictAged(r)
	default:
		return r, nil
	}
	if err != nil {
		return nil, err
	}
	return b.AnyRecord(h)
}

// visibleRecord returns a blob's current record, or ErrNotFound if the blob is absent, expired or
// blocked.
func (b *batch) visibleRecord(h Hash) (*blob.Record, error) {
	r, err := b.cleanUpAndGet(h)
	if err == nil && !b.store.isVisible(blob.Present(r), b.now) {
		return nil, ErrNotFound
	}
	return r, err
}
