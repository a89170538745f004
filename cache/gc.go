package cache

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/s3"
)

const (
	// garbageAge is how long a mark, or a claim with no object, may belong to work under way.
	// No request can take effect so late, since its signature lasts 15 minutes.
	garbageAge = 24 * time.Hour
	// maxGCQueue blobs wait to be looked at. The next survey finds the rest again.
	maxGCQueue = 16 << 10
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
	if len(s.members) < maxGCQueue {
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

// queueGCOnFailure leaves a refusal to the next survey, since each try would add a mark.
func (r *remote) queueGCOnFailure(h Hash, err *error) {
	if failure, _ := errors.AsType[*s3.Failure](*err); *err != nil && (failure == nil || failure.Fault != s3.Refused) {
		r.gcQueue.add(h)
	}
}

// garbageOf returns the claims that can go, and whether there is a removal to make.
func (r *remote) garbageOf(snap *snapshot) (claims []claimKey, due bool) {
	now := r.store.options.Now()
	held := snap.record()
	switch {
	case held != nil && held.Expired(now, r.store.options.MaxAge):
		return snap.claims, true
	case held == nil && len(snap.objects) > 0:
		return nil, true
	}
	abandoned := held == nil && r.bucket.Now().Sub(snap.lastClaimed) > garbageAge
	claims = snap.claimsToDrop(func(c blob.StoredClaim) bool { return abandoned || c.Expired(now) })
	return claims, len(claims) > 0
}

func (r *remote) staleMarkers(snap *snapshot) []marker {
	return slices.DeleteFunc(slices.Clone(snap.markers), func(m marker) bool { return r.bucket.Now().Sub(m.modified) <= garbageAge })
}

// collectGarbage removes what has ended, and what failed work has left.
func (r *remote) collectGarbage(ctx context.Context, snap *snapshot) (err error) {
	claims, due := r.garbageOf(snap)
	if r.store.Blocked(snap.hash) {
		// Asked after the look, so that an upload that follows an unblock is not in it.
		if due, err = r.isDiscarded(ctx, snap.hash); err != nil || !due {
			return err
		}
		claims, due = snap.claims, len(snap.claims)+len(snap.objects) > 0
	}
	stale := r.staleMarkers(snap)
	if due {
		err = r.delete(ctx, snap, claims)
	}
	for _, m := range stale {
		if err == nil {
			_, err = r.bucket.Delete(ctx, metadataDir(snap.hash)+m.name())
		}
	}
	if err != nil || due && len(stale) == 0 {
		return err
	}
	if len(stale) > 0 {
		if snap, err = r.takeSnapshot(ctx, snap.hash); err != nil {
			return err
		}
	}
	return r.announceIfChanged(ctx, snap)
}

func (r *remote) snapshotAndCollect(ctx context.Context, h Hash) (err error) {
	defer r.queueGCOnFailure(h, &err)
	snap, err := r.takeSnapshot(ctx, h)
	if err != nil {
		return err
	}
	return r.collectGarbage(ctx, snap)
}
