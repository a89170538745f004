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
	return b.evictFor(r, &b.evictions.Aged, limit.FileAge, !r.Expired(b.now, b.store.settling.before.Age))
}

// removeAged removes up to budget blobs that have reached their age limit, and returns the budget
// that is left.
func (b *batch) removeAged(budget int) (int, error) {
	for queue, maxAge := range map[string]time.Duration{index.TableUploads: b.store.options.MaxAge, index.TableCopies: b.store.limits.copyAge} {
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
	}
	return budget, nil
}

// redateFuture dates up to budget blobs anew that were stored under a clock far ahead, in their
// order, and returns the budget that is left. Their files keep their times, so if it is the present
// clock that is wrong, redatedByFile undoes this.
func (b *batch) redateFuture(budget int) (int, error) {
	horizon := index.Position{Time: b.now.Add(maxDatedAhead).UnixNano()}
	future := index.Position{Time: horizon.Time + int64(time.Second)} // past any time that this gives
	if max(b.store.lastTimestamp, b.Newest()) < future.Time || b.now.Year() < earliestYear {
		return budget, nil
	}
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
