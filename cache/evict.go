package cache

import (
	"errors"
	"math"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// maxThrottledWait is how long a write that waits for evictions lets readers go first. Clients give
// up after 15 s.
const maxThrottledWait = 5 * time.Second

// maintain is the goroutine that drops abandoned chunked uploads, scans the shards that
// need it, cleans up, and compacts the record log. It does so at each CleanupInterval, and
// whenever a scan is requested.
func (s *Store) maintain() {
	ticker := time.NewTicker(s.options.CleanupInterval)
	defer ticker.Stop()
	for {
		select {
		case <-s.scanWanted:
		case <-ticker.C:
		case <-s.records.Due:
			s.compactRecordLog()
			continue
		case <-s.closing.Done():
			return
		}
		s.chunks.Sweep()
		s.scan()
		s.cleanUp()
		s.compactRecordLog()
	}
}

// cleanUp removes the expired blobs and those over the limits, and lets readers go first
// throughout. It then tends the trash and the missing blobs, and logs what the operator should know.
func (s *Store) cleanUp() {
	s.cleanUpUrgentAfter(math.MaxInt64)
	err := errors.Join(s.update((*batch).settle), s.purgeTrash(0), s.update((*batch).lookForMissing))
	_ = s.root.MakeFreeSpace(0)
	if !errors.Is(err, ErrNoSpace) { // writes warn of a full disk
		s.logFailure(err, "cleanup failed")
	}
	s.report.Warn(s.options.TrashTime)
	s.report.WarnOfFolder(s.lastTotals.Load().Missing)
	s.report.Summarize(s.options.Now())
}

// cleanUpUrgentAfter removes the expired blobs and those over the limits. It lets readers go first
// until timeout has passed.
func (s *Store) cleanUpUrgentAfter(timeout time.Duration) {
	s.logFailure(s.trim(Usage{Bytes: math.MaxInt64, Files: math.MaxInt64}, timeout, true), "cleanup failed")
}

// logFailure logs an error of background work, unless it is nil or comes from a shutdown or
// a rebuild of the index.
func (s *Store) logFailure(err error, message string) {
	if err != nil && !errors.Is(err, blob.ErrClosed) && !errors.Is(err, errIndexReplaced) {
		s.options.Log.Error().Err(err).Msg(message)
	}
}

// addAndTrim calls add in a batch to store the verified blob h, and then evicts. It returns
// once the store is within its limits.
func (s *Store) addAndTrim(h Hash, add func(*batch) error) error {
	if err := s.awaitBlob(h); err != nil {
		return err
	}
	_, err := s.addAndTrimNow(h, add)
	return err
}

// addAndTrimNow is addAndTrim with no wait for the index. It fails if that is not ready. If added
// is true, the batch was committed, and an error comes from a later step of the eviction.
func (s *Store) addAndTrimNow(h Hash, add func(*batch) error) (added bool, err error) {
	if s.sieve != nil {
		s.sieve.CountWrite(h, +1)
		defer s.sieve.CountWrite(h, -1)
	}
	var before Usage
	var more bool
	err = s.updateIfReady(func(b *batch) (err error) {
		before = b.totals.All()
		if err = add(b); err != nil {
			return err
		}
		_, err = b.trim(before, index.StepSize)
		b.markDirty(err)
		more = b.overLimit(before)
		return nil
	})
	if err != nil || !more {
		return err == nil, err
	}
	return true, s.trim(before, s.options.throttledWait, false)
}

// trim evicts in throttled steps until overLimit(baseline) is false and, if thorough is
// set, no expired blob is left. Once timeout has passed, every eviction runs unthrottled
// until this call returns.
func (s *Store) trim(baseline Usage, timeout time.Duration, thorough bool) (err error) {
	for began, urgent, more := time.Now(), false, true; more && err == nil; {
		if !urgent && time.Since(began) >= timeout {
			urgent = true
			defer s.throttle.Hurry()()
		}
		err = s.update(func(b *batch) (err error) {
			b.throttled = true
			more, err = b.trim(baseline, s.throttle.StepSize())
			b.throttled, more = false, more && (thorough || b.overLimit(baseline))
			return err
		})
	}
	return err
}

// overLimit reports whether blobs should be evicted, because they and the committed Rooms (space
// reserved for private links) are over the folder's limits. Until adopted files are verified, the
// blobs may also stay as large as baseline, since the excess may be damaged files, which must not
// evict good ones.
func (b *batch) overLimit(baseline Usage) bool {
	if b.index.Verified.Load() {
		baseline = Usage{}
	}
	total, s := b.totals.All(), b.store
	if s.limits.evictOnlyCopies && b.totals.Copies.Files == 0 {
		return false // only uploads that the bucket lacks are left
	}
	all := b.withRooms()
	return total.Bytes > max(baseline.Bytes, 0) && !s.limits.disk.Allows(Usage{Bytes: all.Bytes}) ||
		total.Files > max(baseline.Files, 0) && !s.limits.disk.Allows(Usage{Files: all.Files})
}

// withRooms returns what the blobs and the committed Rooms take up in the folder.
func (b *batch) withRooms() Usage {
	_, rooms := b.store.backend.roomsOnDisk()
	return blob.AddUsage(b.totals.All(), rooms)
}

// trim removes up to budget blobs or claims: expired ones first, and then those that
// nextVictim picks while overLimit(baseline) holds. It returns true if it used up the
// budget. It reads only the fronts of the ordered tables, so its cost is in proportion to
// what it removes.
func (b *batch) trim(baseline Usage, budget int) (more bool, err error) {
	budget, err = b.removeExpired(budget)
	for ; err == nil && budget > 0 && b.overLimit(baseline); budget-- {
		var victim *blob.Record
		if victim, err = b.nextVictim(); err == nil {
			setting, isTighter := b.store.limits.applied.Exceeded(b.withRooms(), b.store.settling.Before)
			err = b.evictFor(victim, &b.evictions.Full, setting, isTighter)
		}
	}
	return budget == 0, err
}

// removeExpired drops expired claims, and removes the blobs that are left with none or have
// reached the age limit. It handles up to budget blobs, and returns the budget that is
// left.
func (b *batch) removeExpired(budget int) (int, error) {
	budget, err := b.redateFuture(budget)
	if err != nil {
		return budget, err
	}
	for ; budget > 0; budget-- {
		next, ok := b.First(index.TableExpiry)
		if !ok || next.Time > b.now.Unix() {
			break
		}
		old, err := b.RecordAt(index.TableExpiry, next)
		if err != nil {
			return budget, err
		}
		r := *old
		if r.DropClaims(func(c blob.StoredClaim) bool { return c.Expired(b.now) }); len(r.Claims) == 0 {
			b.evict(old, &b.evictions.Expired, "it expired")
		} else {
			b.save(old, &r)
		}
	}
	return b.removeAged(budget)
}

// nextVictim returns the blob to evict next to make space: the oldest, or the sieve's choice. If
// uploads are protected, it picks one only when no cached copy is left, and a listed owner's last.
func (b *batch) nextVictim() (*blob.Record, error) {
	hand, queues := 0, []string{index.TableUploads, index.TableCopies}
	if b.protectsUploads() {
		if queues = queues[1:]; b.totals.Copies.Files == 0 && b.totals.Unlisted.Files > 0 {
			hand, queues = 2, []string{index.TableUnlisted}
		} else if b.totals.Copies.Files == 0 {
			hand, queues = 1, []string{index.TableUploads}
		}
	}
	if b.store.sieve != nil {
		return b.store.sieve.NextVictim(b.Tables, hand, queues)
	}
	queue, oldest := index.NewQueueIterator(b.Tables, index.Position{}, queues).Next()
	if queue == "" {
		return nil, index.ErrEmptyQueues
	}
	return b.RecordAt(queue, oldest)
}

// evict removes a blob, adds it to count, and logs why. If the file cannot be removed, the
// record is dropped all the same, or it would hold up the queue for good. The next start
// finds the file again.
func (b *batch) evict(r *blob.Record, count *Usage, why string) {
	*count = blob.AddUsage(*count, Usage{Bytes: r.Files[0].Size, Files: 1})
	log := &b.store.options.Log
	// If the batch stores a blob, remove undoably, since an upload that fails must cost no other
	// blob. A plain cleanup unlinks at once, since a full disk may need the space to commit. So does a
	// batch of unsynced copies for other copies, which is quicker.
	removeFile := b.store.root.Remove
	if b.files.CanUndo() && (b.installs || !r.IsCopy()) {
		removeFile = b.files.RemoveUndoably
	}
	if err := b.removeWith(r, removeFile); err != nil {
		log.Error().Err(err).Msg("cannot remove a blob's file")
		b.save(r, nil)
	}
	log.Debug().Stringer("blob", r.Hash).Str("why", why).Msg("evicted")
	b.giveWay()
}

// giveWay lets readers go first after a blob has been evicted, if the eviction is a long one.
func (b *batch) giveWay() {
	if b.throttled {
		b.store.throttle.Yield()
	}
}
