package cache

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/internal/s3"
)

const (
	// leftoverLife is how long a mark, or a claim with no object, may belong to work under way.
	// No request can take effect so late, since its signature lasts 15 minutes.
	leftoverLife = 24 * time.Hour
	// maxUntidy blobs wait to be looked at. The next survey finds the rest again.
	maxUntidy = 16 << 10
)

// hashSet is the blobs that may have leftovers in the bucket.
type hashSet struct {
	mu      sync.Mutex // guards members
	members map[Hash]bool
}

func (s *hashSet) add(h Hash) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.members == nil {
		s.members = map[Hash]bool{}
	}
	if len(s.members) < maxUntidy {
		s.members[h] = true
	}
}

func (s *hashSet) take(limit int) (taken []Hash) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for h := range maps.Keys(s.members) {
		if len(taken) == limit {
			break
		}
		taken = append(taken, h)
		delete(s.members, h)
	}
	return taken
}

// tidyAfterFailure leaves a refusal to the next survey, since each try would add a mark.
func (r *remote) tidyAfterFailure(h Hash, err *error) {
	if failure, _ := errors.AsType[*s3.Failure](*err); *err != nil && (failure == nil || failure.Fault != s3.Refused) {
		r.untidy.add(h)
	}
}

// leftovers returns the claims that can go, and whether there is a removal to make.
func (r *remote) leftovers(v *sighting) (claims []claimKey, due bool) {
	now := r.store.options.Now()
	held := v.record()
	switch {
	case held != nil && held.ended(now, r.store.options.MaxAge):
		return v.claims, true
	case held == nil && len(v.objects) > 0:
		return nil, true
	}
	abandoned := held == nil && r.bucket.Now().Sub(v.lastClaimed) > leftoverLife
	claims = v.claimsToDrop(func(c claim) bool { return abandoned || c.expired(now) })
	return claims, len(claims) > 0
}

func (r *remote) staleMarks(v *sighting) []objectMark {
	return slices.DeleteFunc(slices.Clone(v.marks), func(m objectMark) bool { return r.bucket.Now().Sub(m.modified) <= leftoverLife })
}

// tidy removes what has ended, and what failed work has left.
func (r *remote) tidy(ctx context.Context, v *sighting) (err error) {
	claims, due := r.leftovers(v)
	if r.store.Blocked(v.hash) {
		// Asked after the look, so that an upload that follows an unblock is not in it.
		if due, err = r.isDiscarded(ctx, v.hash); err != nil || !due {
			return err
		}
		claims, due = v.claims, len(v.claims)+len(v.objects) > 0
	}
	stale := r.staleMarks(v)
	if due {
		err = r.withdraw(ctx, v, claims)
	}
	for _, m := range stale {
		if err == nil {
			_, err = r.bucket.Delete(ctx, notesOf(v.hash)+m.name())
		}
	}
	if err != nil || due && len(stale) == 0 {
		return err
	}
	if len(stale) > 0 {
		if v, err = r.look(ctx, v.hash); err != nil {
			return err
		}
	}
	return r.announceIfNews(ctx, v)
}

func (r *remote) lookAndTidy(ctx context.Context, h Hash) (err error) {
	defer r.tidyAfterFailure(h, &err)
	v, err := r.look(ctx, h)
	if err != nil {
		return err
	}
	return r.tidy(ctx, v)
}
