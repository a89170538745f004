package share

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

const (
	fullSweepInterval = 10 * time.Minute
	// deadRecordRetention is how long a dead link's record is kept, so that the link can still say
	// why it is dead.
	deadRecordRetention = 30 * 24 * time.Hour
	// orphanGracePeriod is how long a content with no record is left in a bucket, since another
	// node may be about to write that record. It is long because some stores date an object from
	// the start of its upload.
	orphanGracePeriod = 24 * time.Hour
	// maxClockSkew is how far a backend's modification times may be from this machine's clock.
	maxClockSkew       = time.Minute
	maxConcurrentSteps = 16

	sweepFailed = "cannot clear away the shares that have ended"
)

// sweepLoop is the background worker. It sweeps every SweepInterval, makes that a full sweep when
// one is due, and releases shares on time in between. It returns when ctx ends, or when a disabled
// Store has no shares left.
func (s *Store) sweepLoop(ctx context.Context) {
	ticker := time.NewTicker(s.options.SweepInterval)
	defer ticker.Stop()
	for lastFullSweep := (time.Time{}); ctx.Err() == nil; s.releaseUntil(ctx, ticker.C) {
		sweep := s.sweep
		if now := s.options.Now(); now.Sub(lastFullSweep) >= fullSweepInterval {
			found, err := s.fullSweep(ctx)
			if s.logFailure(err, "cannot review the shares"); err == nil && !found && s.options.Disabled {
				return
			} else if err == nil {
				lastFullSweep, sweep = now, s.releaseDue // a full sweep has just scanned
			}
		}
		s.logFailure(sweep(ctx), sweepFailed)
	}
}

// releaseUntil releases each share at the moment when it is due, until tick fires or ctx ends.
// Waiting for the next sweep would let blobs be evicted for room that no one needs.
func (s *Store) releaseUntil(ctx context.Context, tick <-chan time.Time) {
	for now := s.options.Now(); ; {
		select {
		case <-time.After(s.usage.firstDueAfter(now).Sub(s.options.Now())):
			now = s.options.Now()
			s.logFailure(s.releaseDue(ctx), sweepFailed)
		case <-s.usage.dueSooner:
		case <-tick:
			return
		case <-ctx.Done():
			return
		}
	}
}

// sweep counts what other nodes have stored in the bucket, and releases the shares that are due,
// which retries removals that failed.
func (s *Store) sweep(ctx context.Context) (err error) {
	if s.options.Bucket != nil {
		err = s.scanSince(ctx, time.Now())
	}
	return cmp.Or(err, s.releaseDue(ctx))
}

// releaseDue refreshes each share whose due time has passed, which removes the content that is no
// longer needed.
func (s *Store) releaseDue(ctx context.Context) error {
	now := s.options.Now().Unix()
	return forEach(ctx, s.usage.filter(func(e *usageEntry) bool { return e.due <= now }), s.refresh)
}

// refresh reads a share's record again, updates the usage table from it, and removes the content if
// that is no longer needed.
func (s *Store) refresh(ctx context.Context, id shareformat.ID) error {
	_, err := s.update(ctx, id, func(*record, time.Time) error { return nil })
	switch {
	case errors.Is(err, ErrUnknown):
		s.usage.remove(id) // the next scan deals with its content
	case !errors.Is(err, errUnreadable): // an unreadable record is reported to its readers instead
		return err
	}
	return nil
}

// scan is the result of a finished scan of the contents: when it began, and whether it found any.
type scan struct {
	began time.Time
	found bool
}

// scanSince lists the stored contents, and makes the usage table agree with them. It does nothing
// if a scan that began after since has finished. So the zero time asks for any scan, and time.Now()
// for a fresh one.
func (s *Store) scanSince(ctx context.Context, since time.Time) error {
	isDone := func() bool {
		last := s.lastScan.Load()
		return last != nil && last.began.After(since)
	}
	if isDone() {
		return nil
	}
	if err := s.scanLock.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.scanLock.Release(1)
	if isDone() {
		return nil
	}
	began := time.Now()
	contents, err := s.backend.list(ctx, contentFolder)
	if err != nil {
		return err
	}
	listed := map[string]bool{}
	for _, content := range contents {
		listed[content.name] = true
	}
	for _, id := range s.usage.filter(func(e *usageEntry) bool { return !listed[e.content] && e.seen.Before(began) }) {
		s.usage.remove(id)
	}
	if err = forEach(ctx, contents, s.adoptContent); err == nil {
		s.lastScan.Store(&scan{began, len(contents) > 0})
	}
	return err
}

// adoptContent enters a listed content in the usage table if it is new to this node. It removes a
// content that no record names, which a crash left behind, though from a bucket only after
// orphanGracePeriod.
func (s *Store) adoptContent(ctx context.Context, content listEntry) error {
	id, isOurs := idOfContent(content.name)
	if !isOurs || s.usage.has(id, content.name) {
		return nil
	}
	r, err := s.update(ctx, id, func(*record, time.Time) error { return nil })
	switch {
	case err == nil && r.Content == content.name:
		return nil
	case err != nil && !errors.Is(err, ErrUnknown):
		// One bad share must not hold up the others. It takes room all the same, and may yet be mended.
		s.logFailure(err, "a share is left as it is")
		if errors.Is(err, cache.ErrUnavailable) || ctx.Err() != nil {
			return err
		}
		s.usage.put(id, usageEntry{content: content.name}, func() *cache.Room { return s.blobs.CountRoom(cache.Owner{}, content.size) })
		return nil
	case s.options.Bucket != nil && s.options.Now().Sub(content.modified) < orphanGracePeriod:
		return nil
	}
	s.logFailure(s.backend.removeContent(ctx, content.name), "cannot remove a leftover of a share")
	return nil
}

// fullSweep does what is too costly for each sweep. It scans, reads again the records that other
// nodes have changed, in case such a node has died since, and deletes the records of dead links
// that are too old or too many. It reports whether it found any record or content.
func (s *Store) fullSweep(ctx context.Context) (found bool, err error) {
	// Records are listed before contents, so that a new share is not taken for one that has lost its content.
	records, err := s.backend.list(ctx, recordFolder)
	if err == nil {
		err = s.scanSince(ctx, time.Now())
	}
	if err != nil {
		return false, err
	}
	slices.SortFunc(records, func(a, b listEntry) int { return b.modified.Compare(a.modified) })
	var changed, obsolete []shareformat.ID
	dead, found := 0, s.lastScan.Load().found
	for _, r := range records {
		id, isOurs := shareformat.ParseID(r.name)
		switch seen, isTracked := s.usage.lastSeen(id); {
		case !isOurs:
			continue
		case !isTracked:
			if dead++; dead > s.options.maxShares || s.options.Now().Sub(r.modified) > deadRecordRetention {
				obsolete = append(obsolete, id)
			}
		case s.options.Bucket != nil && r.modified.Add(maxClockSkew).After(seen):
			changed = append(changed, id)
		}
		found = true
	}
	return found, cmp.Or(forEach(ctx, changed, s.refresh), forEach(ctx, obsolete, s.backend.removeRecord))
}

// forEach calls do for each item, several at a time, and returns the first error. An error does not
// stop the other calls, but the end of ctx does.
func forEach[T any](ctx context.Context, items []T, do func(context.Context, T) error) error {
	var group errgroup.Group
	group.SetLimit(maxConcurrentSteps)
	for i := 0; i < len(items) && ctx.Err() == nil; i++ {
		group.Go(func() error { return do(ctx, items[i]) })
	}
	return cmp.Or(group.Wait(), ctx.Err())
}
