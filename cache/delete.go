package cache

import (
	"errors"
	"slices"
)

// Release drops an owner's claim on a blob, and the last claim takes the file.
// No one can release the anonymous claim.
func (s *Store) Release(h Hash, owner Owner) error {
	here := func() error { return s.releaseLocal(h, owner) }
	if s.remote == nil {
		return here()
	}
	return thenLocal(s.remote.release(h, owner), here)
}

// thenLocal follows a removal from the bucket with that from the disk, which may have what the bucket never had.
func thenLocal(fromBucket error, here func() error) error {
	if fromBucket != nil && !errors.Is(fromBucket, ErrNotFound) && !errors.Is(fromBucket, ErrNotOwner) {
		return fromBucket
	}
	err := here()
	if errors.Is(err, ErrNotFound) || fromBucket == nil && (errors.Is(err, ErrNotOwner) || errors.Is(err, ErrIndexing)) {
		return fromBucket
	}
	return err
}

func (s *Store) releaseLocal(h Hash, owner Owner) error {
	return s.changeBlob(h, func(b *batch, old *record) error {
		if c, ok := old.claimOf(owner); !ok || owner == (Owner{}) || c.expired(b.now) {
			return ErrNotOwner
		}
		return b.dropClaims(old, func(c storedClaim) bool { return c.owner == owner || c.expired(b.now) })
	})
}

// Remove takes a blob away, whoever holds it.
func (s *Store) Remove(h Hash) error {
	here := func() error { return s.changeBlob(h, (*batch).remove) }
	if s.remote == nil {
		return here()
	}
	return thenLocal(s.remote.remove(h), here)
}

// changeBlob applies a change to a blob that must be held, and makes it survive
// a power loss: a file that came back would be adopted as nobody's.
func (s *Store) changeBlob(h Hash, apply func(*batch, *record) error) error {
	return s.updateBlob(h, func(b *batch) error {
		r, err := b.visibleRecord(h)
		if err != nil {
			return err
		}
		b.dirsToSync[shardDir(h[0])] = true
		return apply(b, r)
	})
}

// dropClaims removes a blob that is left with no claim. Otherwise it keeps the
// expiry in the file's name true, for the day the index is rebuilt.
func (b *batch) dropClaims(old *record, drop func(storedClaim) bool) error {
	r := *old
	r.dropClaims(drop)
	if len(r.claims) == 0 {
		return b.remove(old)
	}
	if r.lastExpiry() != old.lastExpiry() && len(r.files) == 1 {
		r.files = slices.Clone(r.files)
		r.files[0].suffix = newSuffix(r.lastExpiry(), r.files[0].suffix.extension())
		if err := b.renameUndoably(old.path(), r.path()); err != nil && !isNotExist(err) {
			return err
		}
	}
	b.save(old, &r)
	return nil
}
