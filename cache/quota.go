package cache

import (
	"fmt"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

// usageTables is what a check of the quota reads: index.Tables, or a batch with its own changes.
type usageTables interface {
	Totals() (index.Totals, error)
	OwnerUsage(Owner) (Usage, error)
	Record(Hash) (*blob.Record, error)
}

// mustSpareListed reports whether a claim is one for which listed owners' uploads are not evicted.
func (s *Store) mustSpareListed(wanted Claim) bool {
	return wanted.Unlisted && len(s.limits.listed) > 0
}

// checkRoomForUnlisted returns ErrNoSpace if a claim on size bytes must spare the listed owners'
// uploads, and would not fit beside them. A blob in oneOf that is an upload already needs no room.
func (s *Store) checkRoomForUnlisted(t usageTables, wanted Claim, size int64, oneOf ...Hash) error {
	if !s.mustSpareListed(wanted) || !s.limits.uploads.Allows(Usage{Bytes: size}) { // that one is ErrTooLarge
		return nil
	}
	totals, err := t.Totals()
	rooms, _ := s.rooms.Totals()
	if err != nil || s.limits.uploads.Allows(blob.AddUsage(blob.AddUsage(totals.Listed(), rooms), Usage{Bytes: size, Files: 1})) {
		return err
	}
	for _, h := range oneOf {
		if r, err := t.Record(h); err != nil || r != nil && !r.IsCopy() && size <= r.Files[0].Size {
			return err
		}
	}
	return fmt.Errorf("%w: the uploads of the server's own keys fill the store", ErrNoSpace)
}

// checkQuota returns the error of checkRoomForUnlisted, or ErrQuota if a claim on size bytes would
// take its owner past the quota. The blob is one of oneOf, if any are given. Renewing a claim on one of those adds
// nothing, and so is always allowed.
func (s *Store) checkQuota(t usageTables, wanted Claim, size int64, oneOf ...Hash) error {
	if err := s.checkRoomForUnlisted(t, wanted, size, oneOf...); err != nil || wanted.Quota == 0 || wanted.Owner == (Owner{}) {
		return err
	}
	used, err := t.OwnerUsage(wanted.Owner)
	used = blob.AddUsage(used, s.rooms.OwnerUsage(wanted.Owner))
	fits, files := size <= wanted.Quota-used.Bytes, s.limits.fileQuota(wanted.Quota)
	if err != nil || fits && used.Files < files {
		return err
	}
	for _, h := range oneOf {
		if r, err := t.Record(h); err != nil {
			return err
		} else if _, held := index.ListedAt(r, wanted.Owner); held && size <= r.Files[0].Size {
			return nil
		}
	}
	switch quota := bytesize.Format(wanted.Quota); {
	case fits:
		return fmt.Errorf("%w: one key may hold %d blobs; delete some", ErrQuota, files)
	case size > wanted.Quota:
		return fmt.Errorf("%w: it is larger than the %s that one key may store", ErrQuota, quota)
	default:
		return fmt.Errorf("%w: the key holds %s of its %s; delete some of its blobs", ErrQuota, bytesize.Format(used.Bytes), quota)
	}
}

// AdmitClaim checks blocks, bans and the quota before an upload is read, and returns the
// error that the claim would get now. The blob has at least size bytes, and is one of oneOf
// or, with none given, any blob. It reserves nothing, and the binding check comes when the
// claim is made.
func (s *Store) AdmitClaim(wanted Claim, size int64, oneOf ...Hash) error {
	return s.backend.admitClaim(wanted, size, oneOf...)
}

// admit checks blocks, bans and the quota inside the write transaction. AdmitClaim is the
// same check made early, and only this one is binding for an upload that is kept in the
// folder. For one that goes to a bucket, bucketBackend.reserve is. wanted is nil for a
// cached copy.
func (b *batch) admit(wanted *Claim, size int64, oneOf ...Hash) error {
	if err := b.store.checkDenylist(wanted, oneOf...); err != nil || wanted == nil {
		return err
	}
	return b.store.checkQuota(b, *wanted, size, oneOf...)
}
