package cluster

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// maxRemovalTime is how long after it began a removal may still delete an object. Its
// markers last far longer, for GarbageAge.
const maxRemovalTime = time.Hour

// removeClaims deletes the claims that choose picks from a blob, and the blob too if none
// is left. It returns ErrNotFound for a blob that is absent, expired or blocked, and
// otherwise any error from choose. It works in the trash too, so that the blob does not come back.
func (n *Node) removeClaims(ctx context.Context, h blob.Hash, choose func(*snapshot, *blob.Record) ([]claimKey, error)) error {
	snap, err := n.takeSnapshot(ctx, h)
	if err != nil {
		return err
	}
	var claims []claimKey
	held, refusal := snap.record(), blob.ErrNotFound
	if held != nil && !n.store.Blocked(h) {
		if gone, err := n.isGone(ctx, held); err != nil {
			return err
		} else if !gone {
			claims, refusal = choose(snap, held)
		}
	}
	if refusal == nil {
		// Put the blob in the catalog first. This node may have a copy of a blob that its catalog
		// lacks, and a copy is dropped only when the record leaves the catalog.
		if err := n.applySnapshots(ctx, snap); err != nil {
			return err
		}
		return n.delete(ctx, snap, claims)
	}
	// This may be the retry of a delete whose node died before it told the others.
	return cmp.Or(n.announceIfChanged(ctx, snap), refusal)
}

// Release deletes an owner's claim on a blob, and the blob too if that was its last. It
// returns ErrNotFound or ErrNotOwner if there is no such claim in force.
func (n *Node) Release(ctx context.Context, h blob.Hash, owner blob.Owner) error {
	return n.removeClaims(ctx, h, func(snap *snapshot, held *blob.Record) ([]claimKey, error) {
		now := n.options.Now()
		if c, ok := held.ClaimOf(owner); !ok || owner == (blob.Owner{}) || c.Expired(now) {
			return nil, blob.ErrNotOwner
		}
		return snap.claimsToDrop(func(c blob.StoredClaim) bool { return c.Owner == owner || c.Expired(now) }), nil
	})
}

// Remove deletes a blob with all its claims, or returns ErrNotFound.
func (n *Node) Remove(ctx context.Context, h blob.Hash) error {
	return n.removeClaims(ctx, h, func(snap *snapshot, _ *blob.Record) ([]claimKey, error) { return snap.claims, nil })
}

// claimsToDrop returns the current claims for which drop returns true, and every claim that
// a later one has replaced. A replaced claim that was left behind would count again.
func (snap *snapshot) claimsToDrop(drop func(blob.StoredClaim) bool) []claimKey {
	current, replaced := splitClaims(snap.claims)
	return append(replaced, slices.DeleteFunc(current, func(c claimKey) bool { return !drop(c.StoredClaim) })...)
}

// delete calls deleteKeys, and announces the result.
func (n *Node) delete(ctx context.Context, snap *snapshot, claims []claimKey) (err error) {
	defer n.queueGCOnFailure(snap.hash, &err)
	if snap, err = n.deleteKeys(ctx, snap, claims); err != nil {
		return err
	}
	return n.announce(ctx, snap)
}

// deleteKeys deletes some of a blob's claims and, if no claim is left, its objects. It returns a
// snapshot of the result.
//
// It marks the objects, deletes the claims, and takes a snapshot. It deletes the objects
// only if that shows no claim. An upload whose claim the snapshot missed will see the
// markers, and use another name.
func (n *Node) deleteKeys(ctx context.Context, snap *snapshot, claims []claimKey) (_ *snapshot, err error) {
	// A void trash marker would hold again without the claim that made it void.
	if err := n.deleteTrashMarkers(ctx, snap, snap.voidTrashMarkers()); err != nil {
		return nil, err
	}
	rm := n.newRemoval(snap.hash)
	for first := true; first || len(snap.claims) == 0 && len(rm.unmarked(snap.objects)) > 0; first = false {
		if err = rm.mark(ctx, snap.objects); err == nil && first {
			err = n.deleteClaims(ctx, snap.hash, claims)
		}
		if err == nil {
			snap, err = n.takeSnapshot(ctx, snap.hash)
		}
		if err != nil {
			return nil, err
		}
	}
	if err := rm.finish(ctx, snap, len(snap.claims) == 0); err != nil {
		return nil, err
	}
	return snap, n.deleteTrashMarkers(ctx, snap, snap.voidTrashMarkers())
}

// dropDuplicates deletes all but the best of a blob's objects, and returns a newer
// snapshot. It marks the others first, and deletes them only if the best one is then still
// there and unmarked.
func (n *Node) dropDuplicates(ctx context.Context, snap *snapshot) (_ *snapshot, err error) {
	best, rm := snap.liveObjects()[0].Suffix, n.newRemoval(snap.hash)
	isBest := func(o blobObject) bool { return o.Suffix == best }
	if err = rm.mark(ctx, slices.DeleteFunc(slices.Clone(snap.objects), isBest)); err == nil {
		snap, err = n.takeSnapshot(ctx, snap.hash)
	}
	if err != nil {
		return nil, err
	}
	return snap, rm.finish(ctx, snap, slices.ContainsFunc(snap.liveObjects(), isBest))
}

// deleteClaims deletes claims from the bucket. It deletes the replaced ones first, so that
// a failure halfway cannot bring one of them back into force.
func (n *Node) deleteClaims(ctx context.Context, h blob.Hash, claims []claimKey) error {
	current, replaced := splitClaims(claims)
	for _, group := range [][]claimKey{replaced, current} {
		err := ParallelEach(ctx, slices.Compact(group), func(ctx context.Context, c claimKey) error {
			_, err := n.bucket.Delete(ctx, metadataDir(h)+c.name())
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// removal tracks the markers that one delete has written for a blob's objects.
type removal struct {
	node    *Node
	hash    blob.Hash
	began   time.Time
	markers []marker
}

func (n *Node) newRemoval(h blob.Hash) *removal {
	return &removal{node: n, hash: h, began: n.bucket.Now()}
}

// unmarked returns the objects for which this removal has not written a marker yet.
func (rm *removal) unmarked(objects []blobObject) []blobObject {
	own := snapshot{markers: rm.markers}
	return slices.DeleteFunc(slices.Clone(objects), func(o blobObject) bool { return own.isBeingRemoved(o.Suffix) })
}

// mark writes a "removing" marker for each of the objects that this removal has not marked
// yet.
func (rm *removal) mark(ctx context.Context, objects []blobObject) error {
	for _, o := range rm.unmarked(objects) {
		made := newMarker(verbRemoving, o.Suffix)
		if err := rm.node.bucket.Write(ctx, metadataDir(rm.hash)+made.name(), nil); err != nil {
			return err
		}
		rm.markers = append(rm.markers, made)
	}
	return nil
}

// finish deletes the marked objects if deleteObjects is set, deletes the markers, and
// updates snap to match. A marker stays if a DELETE of its object may still be on its way,
// so that no upload uses that name.
func (rm *removal) finish(ctx context.Context, snap *snapshot, deleteObjects bool) (err error) {
	bucket := rm.node.bucket
	for _, made := range rm.markers {
		final := true
		if deleteObjects {
			if bucket.Now().Sub(rm.began) > maxRemovalTime {
				return errors.New("a removal from the bucket was held up for too long to be safe")
			}
			if final, err = bucket.Delete(ctx, blob.Path(rm.hash, made.object)); err != nil {
				return err
			}
			snap.objects = slices.DeleteFunc(snap.objects, func(o blobObject) bool { return o.Suffix == made.object })
		}
		if final {
			if err := rm.node.deleteMarker(ctx, snap, made); err != nil {
				return err
			}
		}
	}
	snap.began.Latest = bucket.Now().UnixNano()
	return nil
}

// deleteMarker deletes a marker from the bucket and from snap.
func (n *Node) deleteMarker(ctx context.Context, snap *snapshot, made marker) error {
	if _, err := n.bucket.Delete(ctx, metadataDir(snap.hash)+made.name()); err != nil {
		return err
	}
	snap.markers = slices.DeleteFunc(snap.markers, func(other marker) bool { return other.id == made.id })
	return nil
}
