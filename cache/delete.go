package cache

import (
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// Release drops an owner's claim on a blob, and removes the blob if that was its last
// claim. It returns ErrNotFound or ErrNotOwner if there is no such claim. No one can
// release the anonymous claim.
func (s *Store) Release(h Hash, owner Owner) error {
	return s.backend.release(h, owner)
}

// Remove deletes a blob, whoever has claims on it, or returns ErrNotFound.
func (s *Store) Remove(h Hash) error {
	return s.backend.remove(h)
}

// changeBlob calls apply in a batch with the record of a visible blob, or returns
// ErrNotFound. It syncs the blob's folder too, since a file that came back after a power
// loss would be adopted as an anonymous upload.
func (s *Store) changeBlob(h Hash, apply func(*batch, *blob.Record) error) error {
	return s.updateBlob(h, func(b *batch) error {
		r, err := b.visibleRecord(h)
		if err != nil {
			return err
		}
		b.dirsToSync[blob.ShardDir(h[0])] = true
		return apply(b, r)
	})
}

// dropClaims removes the claims for which drop returns true, and the blob if none is left.
// Otherwise it renames the file for the blob's new expiry, which a rebuilt index would go
// by.
func (b *batch) dropClaims(old *blob.Record, drop func(blob.StoredClaim) bool) error {
	r := *old
	r.DropClaims(drop)
	if len(r.Claims) == 0 {
		return b.remove(old)
	}
	if r.LastExpiry() != old.LastExpiry() && len(r.Files) == 1 {
		r.Files = slices.Clone(r.Files)
		r.Files[0].Suffix = blob.NewSuffix(r.LastExpiry(), r.Files[0].Suffix.Extension())
		if err := b.renameUndoably(old.Path(), r.Path()); err != nil && !disk.IsNotExist(err) {
			return err
		}
	}
	b.save(old, &r)
	return nil
}

// release drops an owner's claim on a blob, with any that have expired. It returns ErrNotOwner
// if the owner has no claim in force.
func (b *batch) release(old *blob.Record, owner Owner) error {
	if c, ok := old.ClaimOf(owner); !ok || owner == (Owner{}) || c.Expired(b.now) {
		return ErrNotOwner
	}
	return b.dropClaims(old, func(c blob.StoredClaim) bool { return c.Owner == owner || c.Expired(b.now) })
}
