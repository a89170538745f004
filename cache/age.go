package cache

import (
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/limit"
)

const (
	// maxDatedAhead is how far ahead of the clock a blob may be dated. New blobs are dated after it,
	// and so reach the age limit that much later.
	maxDatedAhead = 24 * time.Hour
	// earliestYear is the year before which a clock is certainly wrong.
	earliestYear = 2026
)

// maxAge returns the age limit of a blob, or 0 if it has none.
func (s *Store) maxAge(r *blob.Record) time.Duration {
	if r.IsCopy() {
		return s.limits.copyAge
	}
	return s.options.MaxAge
}

// hasEnded reports whether all of a blob's claims have expired, or it has reached its age limit.
func (s *Store) hasEnded(r *blob.Record, now time.Time) bool { return r.Expired(now, s.maxAge(r)) }

// isAged reports whether a blob has ended by its age alone.
func (s *Store) isAged(r *blob.Record, now time.Time) bool {
	return s.hasEnded(r, now) && !r.Expired(now, 0)
}

// redatedByFile returns an aged upload's record with the time of its file, if that is young enough
// to keep the blob, and otherwise nil. The record is then from a backup, or from a wrong clock.
func (s *Store) redatedByFile(r *blob.Record, now time.Time) *blob.Record {
	if r.IsCopy() || !s.isAged(r, now) {
		return nil
	}
	stat, err := s.root.Lstat(r.Path())
	if err != nil || now.Sub(stat.ModTime()) >= s.options.MaxAge || stat.ModTime().After(now.Add(blob.MaxClockAhead)) {
		return nil
	}
	return r.Redated(stat.ModTime().UnixNano())
}

// evictAged removes a blob that has reached its age limit, unless its file is younger.
func (b *batch) evictAged(r *blob.Record) error {
	if redated := b.store.redatedByFile(r, b.now); redated != nil {
		b.save(r, redated)
		return nil
	}
	return b.evictFor(r, &b.evictions.Aged, limit.FileAge, !r.Expired(b.now, b.store.settling.Before.Age))
}

// removeAged removes up to budget blobs that have reached their age limit, and returns the budget
// that is left.
func (b *batch) removeAged(budget int) (int, error) {
	budget, err := b.removeAgedFrom(index.TableCopies, b.store.limits.copyAge, budget)
	if err != nil {
		return budget, err
	}
	return b.removeAgedFrom(index.TableUploads, b.store.options.MaxAge, budget)
}

// removeAgedFrom is removeAged for one queue and its age limit.
func (b *batch) removeAgedFrom(queue string, maxAge time.Duration, budget int) (int, error) {
	for ; budget > 0 && maxAge > 0; budget-- {
		oldest, ok := b.First(queue)
		if !ok || b.now.Sub(time.Unix(0, oldest.Time)) < maxAge {
			break
		}
		r, err := b.RecordAt(queue, oldest)
		if err == nil {
			err = b.evictAged(r)
		}
		if err != nil {
			return budget, err
		}
	}
	return budget, nil
}

// redateFuture dates up to budget blobs anew that were stored under a clock far ahead, in their
// order, and returns the budget that is left. Only an age limit calls for that. Their files and claims
// keep their times, so if it is the present clock that is wrong, redatedByFile keeps them from ageing
// out early.
func (b *batch) redateFuture(budget int) (int, error) {
	horizon := index.Position{Time: b.now.Add(maxDatedAhead).UnixNano()}
	// The new dates may be a few nanoseconds past the horizon, and must not be taken for future ones again.
	future := index.Position{Time: horizon.Time + int64(time.Second)}
	if b.store.options.MaxAge == 0 && b.store.limits.copyAge == 0 || max(b.store.lastTimestamp, b.Newest()) < future.Time || b.now.Year() < earliestYear {
		return budget, nil
	}
	b.store.options.Log.Warn().Msg("some blobs are dated more than a day ahead of the clock; their age counts from now")
	b.store.lastTimestamp = b.NewestBefore(horizon)
	for ; budget > 0; budget-- {
		queue, at := index.NewQueueIterator(b.Tables, future, []string{index.TableUploads, index.TableCopies}).Next()
		if queue == "" {
			break
		}
		r, err := b.RecordAt(queue, at)
		if err != nil {
			return budget, err
		}
		b.save(r, r.Redated(b.nextTimestamp()))
	}
	return budget, nil
}
