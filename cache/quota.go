package cache

import (
	"fmt"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

// checkQuota says whether a claim may be made on size bytes that are one of
// these blobs. Renewing a claim adds nothing, and so is always allowed.
func (s *Store) checkQuota(t index.Tables, wanted Claim, size int64, oneOf ...Hash) error {
	if wanted.Quota == 0 || wanted.Owner == (Owner{}) {
		return nil
	}
	used, err := t.OwnerUsage(wanted.Owner)
	used = blob.AddUsage(used, s.rooms.ownerUsage(wanted.Owner))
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

// AdmitClaim returns the refusal that a claim would get now, if any, on at least size
// bytes that are one of the given blobs or, with none given, any blob. It
// reserves nothing: the verdict that counts is given when the claim is made.
func (s *Store) AdmitClaim(wanted Claim, size int64, oneOf ...Hash) error {
	return s.backend.admitClaim(wanted, size, oneOf...)
}

// admit is AdmitClaim with the last word. wanted is nil for a cached copy.
func (b *batch) admit(wanted *Claim, size int64, oneOf ...Hash) error {
	if err := b.store.checkDenylist(wanted, oneOf...); err != nil || wanted == nil {
		return err
	}
	return b.store.checkQuota(b.Tables, *wanted, size, oneOf...)
}
