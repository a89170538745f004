package cache

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// maxRemovalTime is how long after marking an object it may be deleted. Its mark lasts far longer.
const maxRemovalTime = time.Hour

// removeClaims drops the claims that choose gives for a live blob, and with the last of them the blob.
func (r *remote) removeClaims(h Hash, choose func(*snapshot, *blob.Record) ([]claimKey, error)) error {
	s, ctx := r.store, r.store.closing
	snap, err := r.takeSnapshot(ctx, h)
	if err != nil {
		return err
	}
	var claims []claimKey
	held, refusal := snap.record(), ErrNotFound
	if s.isVisible(held, s.options.Now()) {
		claims, refusal = choose(snap, held)
	}
	if refusal == nil {
		// A node that has not heard of the blob yet may have a copy all the same, which goes with its record.
		if err := r.applySnapshots(ctx, snap); err != nil {
			return err
		}
		return r.delete(ctx, snap, claims)
	}
	// This may be the retry of a delete whose node died before it told the others.
	return cmp.Or(r.announceIfChanged(ctx, snap), refusal)
}

func (r *remote) release(h Hash, owner Owner) error {
	return r.removeClaims(h, func(snap *snapshot, held *blob.Record) ([]claimKey, error) {
		now := r.store.options.Now()
		if c, ok := held.ClaimOf(owner); !ok || owner == (Owner{}) || c.Expired(now) {
			return nil, ErrNotOwner
		}
		return snap.claimsToDrop(func(c blob.StoredClaim) bool { return c.Owner == owner || c.Expired(now) }), nil
	})
}

func (r *remote) remove(h Hash) error {
	return r.removeClaims(h, func(snap *snapshot, _ *blob.Record) ([]claimKey, error) { return snap.claims, nil })
}

// claimsToDrop includes every claim that has been replaced, which would else count again.
func (snap *snapshot) claimsToDrop(drop func(blob.StoredClaim) bool) []claimKey {
	current, replaced := splitClaims(snap.claims)
	return append(replaced, slices.DeleteFunc(current, func(c claimKey) bool { return !drop(c.StoredClaim) })...)
}

// delete marks the objects, deletes the claims, and looks. Only if that shows no claim
// does it delete the objects: an upload whose claim it has missed will see the marks.
func (r *remote) delete(ctx context.Context, snap *snapshot, claims []claimKey) (err error) {
	defer r.queueGCOnFailure(snap.hash, &err)
	m := r.newRemoval(snap.hash)
	for first := true; first || len(snap.claims) == 0 && len(m.unmarked(snap.objects)) > 0; first = false {
		if err = m.mark(ctx, snap.objects); err == nil && first {
			err = r.deleteClaims(ctx, snap.hash, claims)
		}
		if err == nil {
			snap, err = r.takeSnapshot(ctx, snap.hash)
		}
		if err != nil {
			return err
		}
	}
	if err := m.finish(ctx, snap, len(snap.claims) == 0); err != nil {
		return err
	}
	return r.announce(ctx, snap)
}

// dropDuplicates keeps a blob's best object. The others go only if, once they are marked, that one still stands.
func (r *remote) dropDuplicates(ctx context.Context, snap *snapshot) (_ *snapshot, err error) {
	best, m := snap.liveObjects()[0].Suffix, r.newRemoval(snap.hash)
	isBest := func(o blobObject) bool { return o.Suffix == best }
	if err = m.mark(ctx, slices.DeleteFunc(slices.Clone(snap.objects), isBest)); err == nil {
		snap, err = r.takeSnapshot(ctx, snap.hash)
	}
	if err != nil {
		return nil, err
	}
	return snap, m.finish(ctx, snap, slices.ContainsFunc(snap.liveObjects(), isBest))
}

// deleteClaims takes the replaced ones first, so that a failure brings none of them back.
func (r *remote) deleteClaims(ctx context.Context, h Hash, claims []claimKey) error {
	current, replaced := splitClaims(claims)
	for _, group := range [][]claimKey{replaced, current} {
		err := parallelEach(ctx, slices.Compact(group), func(ctx context.Context, c claimKey) error {
			_, err := r.bucket.Delete(ctx, metadataDir(h)+c.name())
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// removal is the marks that one operation has made.
type removal struct {
	remote  *remote
	hash    Hash
	began   time.Time
	markers []marker
}

func (r *remote) newRemoval(h Hash) *removal {
	return &removal{remote: r, hash: h, began: r.bucket.Now()}
}

func (m *removal) unmarked(objects []blobObject) []blobObject {
	own := snapshot{markers: m.markers}
	return slices.DeleteFunc(slices.Clone(objects), func(o blobObject) bool { return own.isBeingRemoved(o.Suffix) })
}

func (m *removal) mark(ctx context.Context, objects []blobObject) error {
	for _, o := range m.unmarked(objects) {
		made := newMarker(verbRemoving, o.Suffix)
		if err := m.remote.bucket.Write(ctx, metadataDir(m.hash)+made.name(), nil); err != nil {
			return err
		}
		m.markers = append(m.markers, made)
	}
	return nil
}

// finish deletes the marked objects if told to, takes the marks back, and brings a sighting up to date.
// A mark stays if a DELETE of its object may still be on its way, so that no upload uses that name.
func (m *removal) finish(ctx context.Context, snap *snapshot, deleteObjects bool) (err error) {
	bucket := m.remote.bucket
	for _, made := range m.markers {
		final := true
		if deleteObjects {
			if bucket.Now().Sub(m.began) > maxRemovalTime {
				return errors.New("a removal from the bucket was held up for too long to be safe")
			}
			if final, err = bucket.Delete(ctx, blob.Path(m.hash, made.object)); err != nil {
				return err
			}
			snap.objects = slices.DeleteFunc(snap.objects, func(o blobObject) bool { return o.Suffix == made.object })
		}
		if final {
			if err := m.remote.deleteMarker(ctx, snap, made); err != nil {
				return err
			}
		}
	}
	snap.began.Latest = bucket.Now().UnixNano()
	return nil
}

func (r *remote) deleteMarker(ctx context.Context, snap *snapshot, made marker) error {
	if _, err := r.bucket.Delete(ctx, metadataDir(snap.hash)+made.name()); err != nil {
		return err
	}
	snap.markers = slices.DeleteFunc(snap.markers, func(other marker) bool { return other.id == made.id })
	return nil
}
