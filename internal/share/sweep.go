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
	reviewInterval = 10 * time.Minute
	// remembrance is how long a dead link can still say why.
	remembrance = 30 * 24 * time.Hour
	// leftoverLife is for content in a bucket whose record another node may be about to write.
	// Some stores date an object from the start of its upload.
	leftoverLife = 24 * time.Hour
	// clockSlack is how far a shelf's times may be from ours.
	clockSlack  = time.Minute
	stepsAtOnce = 16

	sweepFailed = "cannot clear away the shares that have ended"
)

func (s *Store) keepSweeping(ctx context.Context) {
	ticker := time.NewTicker(s.options.SweepInterval)
	defer ticker.Stop()
	for reviewed := (time.Time{}); ctx.Err() == nil; s.releaseUntil(ctx, ticker.C) {
		sweep := s.sweep
		if now := s.options.Now(); now.Sub(reviewed) >= reviewInterval {
			found, err := s.review(ctx)
			if s.logFailure(err, "cannot review the shares"); err == nil && !found && s.options.Retired {
				return
			} else if err == nil {
				reviewed, sweep = now, s.releaseDue // a review has its own survey
			}
		}
		s.logFailure(sweep(ctx), sweepFailed)
	}
}

// releaseUntil ends each share when it is due, or blobs would be evicted for room that no one needs.
func (s *Store) releaseUntil(ctx context.Context, tick <-chan time.Time) {
	for now := s.options.Now(); ; {
		select {
		case <-time.After(s.tally.firstDueAfter(now).Sub(s.options.Now())):
			now = s.options.Now()
			s.logFailure(s.releaseDue(ctx), sweepFailed)
		case <-s.tally.sooner:
		case <-tick:
			return
		case <-ctx.Done():
			return
		}
	}
}

// sweep counts what other nodes have stored, and tries again what could not be removed.
func (s *Store) sweep(ctx context.Context) (err error) {
	if s.options.Bucket != nil {
		err = s.surveySince(ctx, time.Now())
	}
	return cmp.Or(err, s.releaseDue(ctx))
}

func (s *Store) releaseDue(ctx context.Context) error {
	now := s.options.Now().Unix()
	return forEach(ctx, s.tally.where(func(h *holding) bool { return h.due <= now }), s.settle)
}

// settle brings the tally up to date with a record, and releases content that has no more use.
func (s *Store) settle(ctx context.Context, id shareformat.ID) error {
	_, err := s.update(ctx, id, func(*record, time.Time) error { return nil })
	switch {
	case errors.Is(err, ErrUnknown):
		s.tally.forget(id) // the next survey deals with its content
	case !errors.Is(err, errUnreadable): // which its readers are told
		return err
	}
	return nil
}

// survey is when one began, and whether it found any content.
type survey struct {
	began time.Time
	found bool
}

// surveySince makes the tally agree with the contents on the shelf, unless a survey has begun after a time.
func (s *Store) surveySince(ctx context.Context, since time.Time) error {
	isDone := func() bool {
		last := s.surveyed.Load()
		return last != nil && last.began.After(since)
	}
	if isDone() {
		return nil
	}
	if err := s.surveying.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.surveying.Release(1)
	if isDone() {
		return nil
	}
	began := time.Now()
	contents, err := s.shelf.list(ctx, contentFolder)
	if err != nil {
		return err
	}
	listed := map[string]bool{}
	for _, content := range contents {
		listed[content.name] = true
	}
	for _, id := range s.tally.where(func(h *holding) bool { return !listed[h.content] && h.seen.Before(began) }) {
		s.tally.forget(id)
	}
	if err = forEach(ctx, contents, s.takeIn); err == nil {
		s.surveyed.Store(&survey{began, len(contents) > 0})
	}
	return err
}

// takeIn counts a content that is new to this node, or removes it if it is the leftover of a crash.
func (s *Store) takeIn(ctx context.Context, content item) error {
	id, isOurs := idOfContent(content.name)
	if !isOurs || s.tally.knows(id, content.name) {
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
		s.tally.note(id, holding{content: content.name}, func() *cache.Room { return s.blobs.CountRoom(cache.Owner{}, content.size) })
		return nil
	case s.options.Bucket != nil && s.options.Now().Sub(content.modified) < leftoverLife:
		return nil
	}
	s.logFailure(s.shelf.removeContent(ctx, content.name), "cannot remove a leftover of a share")
	return nil
}

// review does what is too costly for each sweep: it follows the changes of a node that has died
// since, and forgets the oldest dead links. It reports whether it found any share.
func (s *Store) review(ctx context.Context) (found bool, err error) {
	// In this order, a share that is new is not taken for one that has lost its content.
	records, err := s.shelf.list(ctx, recordFolder)
	if err == nil {
		err = s.surveySince(ctx, time.Now())
	}
	if err != nil {
		return false, err
	}
	slices.SortFunc(records, func(a, b item) int { return b.modified.Compare(a.modified) })
	var changed, forgotten []shareformat.ID
	dead, found := 0, s.surveyed.Load().found
	for _, r := range records {
		id, isOurs := shareformat.ParseID(r.name)
		switch seen, isHeld := s.tally.lastSeen(id); {
		case !isOurs:
			continue
		case !isHeld:
			if dead++; dead > s.options.maxShares || s.options.Now().Sub(r.modified) > remembrance {
				forgotten = append(forgotten, id)
			}
		case s.options.Bucket != nil && r.modified.Add(clockSlack).After(seen):
			changed = append(changed, id)
		}
		found = true
	}
	return found, cmp.Or(forEach(ctx, changed, s.settle), forEach(ctx, forgotten, s.shelf.removeRecord))
}

// forEach lets no failure cut the others short, and returns the first.
func forEach[T any](ctx context.Context, items []T, do func(context.Context, T) error) error {
	var group errgroup.Group
	group.SetLimit(stepsAtOnce)
	for i := 0; i < len(items) && ctx.Err() == nil; i++ {
		group.Go(func() error { return do(ctx, items[i]) })
	}
	return cmp.Or(group.Wait(), ctx.Err())
}
