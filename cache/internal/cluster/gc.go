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
	// GarbageAge is the age at which a marker, or a claim with no object, can no longer belong
	// to work under way. No request can take effect so late, since its signature lasts 15
	// minutes.
	GarbageAge = 24 * time.Hour
	// maxGCQueue bounds the blobs that wait for garbage collection. The next full scan finds
	// the rest again.
	maxGCQueue = 16 << 10
)

// hashSet is a set of at most maxGCQueue hashes that is safe for concurrent use.
type hashSet struct {
	mu      sync.Mutex // guards members
	members map[blob.Hash]bool
}

// add puts a hash in the set, unless the set is full.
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

// take removes up to limit hashes from the set, and returns them.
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

// queueGCOnFailure queues a blob for garbage collection if *err is set, since failed work
// may leave markers or claims. It is meant to be deferred. A request that the bucket
// refused is left to the next full scan, since each new try would add a marker.
func (n *Node) queueGCOnFailure(h blob.Hash, err *error) {
	if failure, _ := errors.AsType[*s3.Failure](*err); *err != nil && (failure == nil || failure.Fault != s3.Refused) {
		n.gcQueue.add(h)
	}
}

// garbageOf returns the claims of a blob that should be deleted, and whether a delete is
// due. One is also due, with no claims, for objects that nothing holds. The age limit is
// left to the trim, which knows whether the blob goes to the trash.
func (n *Node) garbageOf(snap *snapshot) (claims []claimKey, due bool) {
	now := n.options.Now()
	held := snap.record()
	switch {
	case held != nil && held.Expired(now, 0):
		return snap.claims, true
	case held == nil && len(snap.objects) > 0:
		return nil, true
	}
	abandoned := held == nil && n.bucket.Now().Sub(snap.lastClaimed) > GarbageAge
	claims = snap.claimsToDrop(func(c blob.StoredClaim) bool { return abandoned || c.Expired(now) })
	return claims, len(claims) > 0
}

// staleMarkers returns the markers of a blob that are older than GarbageAge.
func (n *Node) staleMarkers(snap *snapshot) []marker {
	return slices.DeleteFunc(slices.Clone(snap.markers), func(m marker) bool { return n.bucket.Now().Sub(m.modified) <= GarbageAge })
}

// collectGarbage deletes what a snapshot shows to be garbage: an expired blob, expired or
// replaced claims, what failed work has left, and a blob whose block says to discard it.
// Then it announces any change.
func (n *Node) collectGarbage(ctx context.Context, snap *snapshot) (err error) {
	claims, due := n.garbageOf(snap)
	if n.store.Blocked(snap.hash) {
		// The block is read after the snapshot was taken, so an upload that follows an unblock
		// cannot be in the snapshot and be deleted.
		if due, err = n.isDiscarded(ctx, snap.hash); err != nil || !due {
			return err
		}
		claims, due = snap.claims, len(snap.claims)+len(snap.objects) > 0
	}
	stale := n.staleMarkers(snap)
	if due {
		err = n.delete(ctx, snap, claims)
	} else {
		err = n.deleteTrashMarkers(ctx, snap, snap.voidTrashMarkers())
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

// snapshotAndCollect takes a snapshot of a blob and collects its garbage. After a failure
// the blob is queued again.
func (n *Node) snapshotAndCollect(ctx context.Context, h blob.Hash) (err error) {
	defer n.queueGCOnFailure(h, &err)
	snap, err := n.takeSnapshot(ctx, h)
	if err != nil {
		return err
	}
	return n.collectGarbage(ctx, snap)
}
