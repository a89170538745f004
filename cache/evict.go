package cache

import (
	"errors"
	"fmt"
	"time"
)

// holds reports whether the limits allow this much.
func (s *Store) holds(u Usage) bool {
	o := &s.options
	return (o.MaxBytes == 0 || u.Bytes <= o.MaxBytes) && (o.MaxFiles == 0 || u.Files <= o.MaxFiles)
}

// maintain scans what needs it, and cleans up, at the start and at each interval.
func (s *Store) maintain() {
	ticker := time.NewTicker(s.options.CleanupInterval)
	defer ticker.Stop()
	for {
		select {
		case <-s.scanWanted:
		case <-ticker.C:
		case <-s.closing.Done():
			return
		}
		s.scan()
		s.trim()
	}
}

// trim removes what has ended and what is over the limits, a step at a time.
func (s *Store) trim() {
	for more := true; more; {
		err := s.update(func(b *batch) (err error) {
			more, err = b.trim()
			return err
		})
		if err != nil {
			s.logFailure(err, "cleanup failed")
			return
		}
	}
}

func (s *Store) logFailure(err error, message string) {
	if !errors.Is(err, errClosed) {
		s.options.Log.Error().Err(err).Msg(message)
	}
}

// trim looks only at the fronts of the ordered buckets, so it costs what it
// removes. It reports whether it stopped with more to do.
func (b *batch) trim() (more bool, err error) {
	if !b.totals.complete {
		return false, nil
	}
	budget, err := b.removeEnded(stepSize)
	for ; err == nil && budget > 0 && !b.store.holds(b.totals.total()); budget-- {
		var victim *record
		if victim, err = b.nextVictim(); err == nil {
			b.evict(victim, "the store is full")
		}
	}
	return budget == 0, err
}

// removeEnded drops up to budget expired claims and aged blobs, and returns the budget left.
func (b *batch) removeEnded(budget int) (int, error) {
	for ; budget > 0; budget-- {
		next, ok := b.first(bucketExpiry)
		if !ok || next.time > b.now.Unix() {
			break
		}
		old, err := b.recordAt(bucketExpiry, next)
		if err != nil {
			return budget, err
		}
		r := *old
		if r.dropClaims(func(c claim) bool { return c.expired(b.now) }); len(r.claims) == 0 {
			b.evict(old, "it expired")
		} else {
			b.save(old, &r)
		}
	}
	for maxAge := b.store.options.MaxAge; budget > 0 && maxAge > 0; budget-- {
		queue, oldest := b.oldest()
		if queue == "" || b.now.Sub(time.Unix(0, oldest.time)) < maxAge {
			break
		}
		r, err := b.recordAt(queue, oldest)
		if err != nil {
			return budget, err
		}
		b.evict(r, "it reached the age limit")
	}
	return budget, nil
}

// oldest returns the front of the two queues taken as one, or "" if both are empty.
func (b *batch) oldest() (queue string, front place) {
	upload, haveUpload := b.first(bucketUploads)
	cached, haveCopy := b.first(bucketCopies)
	switch {
	case haveCopy && (!haveUpload || cached.before(upload)):
		return bucketCopies, cached
	case haveUpload:
		return bucketUploads, upload
	}
	return "", place{}
}

func (b *batch) nextVictim() (*record, error) {
	if cached, ok := b.first(bucketCopies); ok && b.store.options.ProtectUploads {
		return b.recordAt(bucketCopies, cached)
	}
	queue, oldest := b.oldest()
	if queue == "" {
		return nil, fmt.Errorf("%w: it counts blobs that are in no queue", errIndexDamaged)
	}
	return b.recordAt(queue, oldest)
}

// evict forgets even a file that cannot be removed, which would otherwise hold
// up the queue for good. The next start finds it again.
func (b *batch) evict(r *record, why string) {
	log := &b.store.options.Log
	if err := b.remove(r); err != nil {
		log.Error().Err(err).Msg("cannot remove a blob's file")
		b.save(r, nil)
	}
	log.Debug().Stringer("blob", r.hash).Str("why", why).Msg("evicted")
}
