package cluster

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
	members map[blob.Hash]bool
}

func (s *hashSet) add(h blob.Hash) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.members == nil {
		s.members = map[blob.Hash]bool{}
	}
	if len(s.members) < maxGCQueue {
		s.members[h] = true
	}
}

func (s *hashSet) take(limit int) (taken []blob.Hash) {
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
func (n *Node) queueGCOnFailure(h blob.Hash, err *error) {
	if failure, _ := errors.AsType[*s3.Failure](*err); *err != nil && (failure == nil || failure.Fault != s3.Refused) {
		n.gcQueue.add(h)
	}
}

// garbageOf returns the claims that can go, and whether there is a removal to make.
func (n *Node) garbageOf(snap *snapshot) (claims []claimKey, due bool) {
	now := n.options.Now()
	held := snap.record()
	switch {
	case held != nil && held.Expired(now, n.options.MaxAge):
		return snap.claims, true
	case held == nil && len(snap.objects) > 0:
		return nil, true
	}
	abandoned := held == nil && n.bucket.Now().Sub(snap.lastClaimed) > garbageAge
	claims = snap.claimsToDrop(func(c blob.StoredClaim) bool { return abandoned || c.Expired(now) })
	return claims, len(claims) > 0
}

func (n *Node) staleMarkers(snap *snapshot) []marker {
	return slices.DeleteFunc(slices.Clone(snap.markers), func(m marker) bool { return n.bucket.Now().Sub(m.modified) <= garbageAge })
}

// collectGarbage removes what has ended, and what failed work has left.
func (n *Node) collectGarbage(ctx context.Context, snap *snapshot) (err error) {
	claims, due := n.garbageOf(snap)
	if n.store.Blocked(snap.hash) {
		// Asked after the look, so that an upload that follows an unblock is not in it.
		if due, err = n.isDiscarded(ctx, snap.hash); err != nil || !due {
			return err
		}
		claims, due = snap.claims, len(snap.claims)+len(snap.objects) > 0
	}
	stale := n.staleMarkers(snap)
	if due {
		err = n.delete(ctx, snap, claims)
	}
	for _, m := range stale {
		if err == nil {
			_, err = n.bucket.Delete(ctx, metadataDir(snap.hash)+m.name())
		}
	}
	if err != nil || due && len(stale) == 0 {
		return err
	}
	if len(stale) > 0 {
		if snap, err = n.takeSnapshot(ctx, snap.hash); err != nil {
			return err
		}
	}
	return n.announceIfChanged(ctx, snap)
}

func (n *Node) snapshotAndCollect(ctx context.Context, h blob.Hash) (err error) {
	defer n.queueGCOnFailure(h, &err)
	snap, err := n.takeSnapshot(ctx, h)
	if err != nil {
		return err
	}
	return n.collectGarbage(ctx, snap)
}
