package cache

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/drupe-cache/drupe/internal/bytesize"
)

// A quota bounds files too, or tiny ones could fill the disk or push out everyone
// else's. An owner may have one for each block of the quota, and at least leastFileQuota.
const (
	diskBlock    = 4 << 10
	minFileQuota = 1000
)

// usageByOwner are what owners have claims on. Each owner of a blob is charged all of it.
type usageByOwner map[Owner]Usage

func (u Usage) plus(other Usage) Usage { return Usage{u.Bytes + other.Bytes, u.Files + other.Files} }

// add counts a record in (sign +1) or out (-1). It may be nil.
func (c usageByOwner) add(r *record, sign int64) {
	if r == nil {
		return
	}
	for _, held := range r.claims {
		if held.owner != (Owner{}) {
			c[held.owner] = c[held.owner].plus(Usage{sign * r.files[0].size, sign})
		}
	}
}

func decodeUsage(owner, value []byte) (Usage, error) {
	if value == nil {
		return Usage{}, nil
	}
	d := newDecoder(owner, value)
	used := Usage{Bytes: d.number(), Files: d.number()}
	return used, d.finish()
}

func (t tables) ownerUsage(owner Owner) (Usage, error) {
	return decodeUsage(owner[:], t.table(tableUsage).Get(owner[:]))
}

func (t tables) addOwnerUsage(change usageByOwner) error {
	maps.DeleteFunc(change, func(_ Owner, u Usage) bool { return u == Usage{} })
	// In any other order, many inserts in one transaction take bbolt quadratic time.
	for _, owner := range slices.SortedFunc(maps.Keys(change), func(a, b Owner) int { return bytes.Compare(a[:], b[:]) }) {
		used, err := t.ownerUsage(owner)
		if err != nil {
			return err
		}
		if used = used.plus(change[owner]); used == (Usage{}) {
			err = t.table(tableUsage).Delete(owner[:])
		} else {
			err = t.table(tableUsage).Put(owner[:], appendChecksum(owner[:], appendNumbers(nil, used.Bytes, used.Files)))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// fileQuota is never more than half of the store's own limit.
func (s *Store) fileQuota(quota int64) int64 {
	files := max(quota/diskBlock, minFileQuota)
	if limit := s.options.MaxFiles; limit > 0 && s.remote == nil {
		return min(files, max(limit/2, 1))
	}
	return files
}

// checkQuota says whether a claim may be made on size bytes that are one of
// these blobs. Renewing a claim adds nothing, and so is always allowed.
func (s *Store) checkQuota(t tables, wanted Claim, size int64, oneOf ...Hash) error {
	if wanted.Quota == 0 || wanted.Owner == (Owner{}) {
		return nil
	}
	used, err := t.ownerUsage(wanted.Owner)
	used = used.plus(s.rooms.ownerUsage(wanted.Owner))
	fits, files := size <= wanted.Quota-used.Bytes, s.fileQuota(wanted.Quota)
	if err != nil || fits && used.Files < files {
		return err
	}
	for _, h := range oneOf {
		if r, err := t.record(h); err != nil {
			return err
		} else if _, held := r.listedAt(listEntry{h, wanted.Owner}); held && size <= r.files[0].size {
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
	if s.remote != nil {
		return s.remote.admitClaimWithRefresh(wanted, size, oneOf...)
	}
	if err := s.checkDenylist(&wanted, oneOf...); err != nil || wanted.Quota == 0 {
		return err
	}
	check := func(t tables) error { return s.checkQuota(t, wanted, size, oneOf...) }
	err := s.viewWhenReady(check)
	if errors.Is(err, ErrQuota) {
		s.cleanUpUrgentAfter(s.options.throttledWait) // since claims that have ended count until then
		err = s.viewWhenReady(check)
	}
	return err
}

// admit is AdmitClaim with the last word. wanted is nil for a cached copy.
func (b *batch) admit(wanted *Claim, size int64, oneOf ...Hash) error {
	if err := b.store.checkDenylist(wanted, oneOf...); err != nil || wanted == nil {
		return err
	}
	return b.store.checkQuota(b.tables, *wanted, size, oneOf...)
}
