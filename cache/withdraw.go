package cache

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"
)

// maxMarkUse is how long after marking an object it may be deleted. Its mark lasts far longer.
const maxMarkUse = time.Hour

// removeClaims drops the claims that choose gives for a live blob, and with the last of them the blob.
func (r *remote) removeClaims(h Hash, choose func(*sighting, *record) ([]claimKey, error)) error {
	s, ctx := r.store, r.store.closing
	v, err := r.look(ctx, h)
	if err != nil {
		return err
	}
	var claims []claimKey
	held, refusal := v.record(), ErrNotFound
	if s.shows(held, s.options.Now()) {
		claims, refusal = choose(v, held)
	}
	if refusal == nil {
		// A node that has not heard of the blob yet may have a copy all the same, which goes with its record.
		if err := r.learn(ctx, v); err != nil {
			return err
		}
		return r.withdraw(ctx, v, claims)
	}
	// This may be the retry of a delete whose node died before it told the others.
	return cmp.Or(r.announceIfNews(ctx, v), refusal)
}

func (r *remote) release(h Hash, owner Owner) error {
	return r.removeClaims(h, func(v *sighting, held *record) ([]claimKey, error) {
		now := r.store.options.Now()
		if c, ok := held.claimOf(owner); !ok || owner == (Owner{}) || c.expired(now) {
			return nil, ErrNotOwner
		}
		return v.claimsToDrop(func(c claim) bool { return c.owner == owner || c.expired(now) }), nil
	})
}

func (r *remote) remove(h Hash) error {
	return r.removeClaims(h, func(v *sighting, _ *record) ([]claimKey, error) { return v.claims, nil })
}

// claimsToDrop includes every claim that has been replaced, which would else count again.
func (v *sighting) claimsToDrop(drop func(claim) bool) []claimKey {
	current, replaced := sortOut(v.claims)
	return append(replaced, slices.DeleteFunc(current, func(c claimKey) bool { return !drop(c.claim) })...)
}

// withdraw marks the objects, deletes the claims, and looks. Only if that shows no claim
// does it delete the objects: an upload whose claim it has missed will see the marks.
func (r *remote) withdraw(ctx context.Context, v *sighting, claims []claimKey) (err error) {
	defer r.tidyAfterFailure(v.hash, &err)
	m := r.newRemoval(v.hash)
	for first := true; first || len(v.claims) == 0 && len(m.unmarked(v.objects)) > 0; first = false {
		if err = m.mark(ctx, v.objects); err == nil && first {
			err = r.deleteClaims(ctx, v.hash, claims)
		}
		if err == nil {
			v, err = r.look(ctx, v.hash)
		}
		if err != nil {
			return err
		}
	}
	if err := m.finish(ctx, v, len(v.claims) == 0); err != nil {
		return err
	}
	return r.announce(ctx, v)
}

// dropDuplicates keeps a blob's best object. The others go only if, once they are marked, that one still stands.
func (r *remote) dropDuplicates(ctx context.Context, v *sighting) (_ *sighting, err error) {
	best, m := v.standing()[0].suffix, r.newRemoval(v.hash)
	isBest := func(o blobObject) bool { return o.suffix == best }
	if err = m.mark(ctx, slices.DeleteFunc(slices.Clone(v.objects), isBest)); err == nil {
		v, err = r.look(ctx, v.hash)
	}
	if err != nil {
		return nil, err
	}
	return v, m.finish(ctx, v, slices.ContainsFunc(v.standing(), isBest))
}

// deleteClaims takes the replaced ones first, so that a failure brings none of them back.
func (r *remote) deleteClaims(ctx context.Context, h Hash, claims []claimKey) error {
	current, replaced := sortOut(claims)
	for _, group := range [][]claimKey{replaced, current} {
		err := eachAtOnce(ctx, slices.Compact(group), func(ctx context.Context, c claimKey) error {
			_, err := r.bucket.Delete(ctx, notesOf(h)+c.name())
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
	remote *remote
	hash   Hash
	began  time.Time
	marks  []objectMark
}

func (r *remote) newRemoval(h Hash) *removal {
	return &removal{remote: r, hash: h, began: r.bucket.Now()}
}

func (m *removal) unmarked(objects []blobObject) []blobObject {
	own := sighting{marks: m.marks}
	return slices.DeleteFunc(slices.Clone(objects), func(o blobObject) bool { return own.isMarked(o.suffix) })
}

func (m *removal) mark(ctx context.Context, objects []blobObject) error {
	for _, o := range m.unmarked(objects) {
		made := newMark(verbRemoving, o.suffix)
		if err := m.remote.bucket.Write(ctx, notesOf(m.hash)+made.name(), nil); err != nil {
			return err
		}
		m.marks = append(m.marks, made)
	}
	return nil
}

// finish deletes the marked objects if told to, takes the marks back, and brings a sighting up to date.
// A mark stays if a DELETE of its object may still be on its way, so that no upload uses that name.
func (m *removal) finish(ctx context.Context, v *sighting, deleteObjects bool) (err error) {
	bucket := m.remote.bucket
	for _, made := range m.marks {
		final := true
		if deleteObjects {
			if bucket.Now().Sub(m.began) > maxMarkUse {
				return errors.New("a removal from the bucket was held up for too long to be safe")
			}
			if final, err = bucket.Delete(ctx, blobPath(m.hash, made.object)); err != nil {
				return err
			}
			v.objects = slices.DeleteFunc(v.objects, func(o blobObject) bool { return o.suffix == made.object })
		}
		if final {
			if err := m.remote.unmark(ctx, v, made); err != nil {
				return err
			}
		}
	}
	v.began.latest = bucket.Now().UnixNano()
	return nil
}

func (r *remote) unmark(ctx context.Context, v *sighting, made objectMark) error {
	if _, err := r.bucket.Delete(ctx, notesOf(v.hash)+made.name()); err != nil {
		return err
	}
	v.marks = slices.DeleteFunc(v.marks, func(other objectMark) bool { return other.id == made.id })
	return nil
}
