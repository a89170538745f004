package cache

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/drupe-cache/drupe/internal/bytesize"
)

// charges are bytes by owner. Each owner of a blob is charged all of it.
type charges map[Owner]int64

// add counts a record in (sign +1) or out (-1). It may be nil.
func (c charges) add(r *record, sign int64) {
	if r == nil {
		return
	}
	for _, held := range r.claims {
		if held.owner != (Owner{}) {
			c[held.owner] += sign * r.files[0].size
		}
	}
}

// used returns the bytes that an owner has claims on.
func (t tables) used(owner Owner) (int64, error) {
	value := t.bucket(bucketUsage).Get(owner[:])
	if value == nil {
		return 0, nil
	}
	d := unseal(owner[:], value)
	total := d.number()
	return total, d.finish()
}

func (t tables) charge(change charges) error {
	maps.DeleteFunc(change, func(_ Owner, size int64) bool { return size == 0 })
	// In any other order, many inserts in one transaction take bbolt quadratic time.
	for _, owner := range slices.SortedFunc(maps.Keys(change), func(a, b Owner) int { return bytes.Compare(a[:], b[:]) }) {
		total, err := t.used(owner)
		if err != nil {
			return err
		}
		if total += change[owner]; total == 0 {
			err = t.bucket(bucketUsage).Delete(owner[:])
		} else {
			err = t.bucket(bucketUsage).Put(owner[:], seal(owner[:], appendNumbers(nil, total)))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// checkQuota says whether a claim may be made on size bytes that are one of
// these blobs. Renewing a claim adds nothing, and so is always allowed.
func (t tables) checkQuota(wanted Claim, size int64, oneOf ...Hash) error {
	if wanted.Quota == 0 || wanted.Owner == (Owner{}) {
		return nil
	}
	used, err := t.used(wanted.Owner)
	if err != nil || size <= wanted.Quota-used {
		return err
	}
	for _, h := range oneOf {
		if r, err := t.record(h); err != nil {
			return err
		} else if _, held := r.timeIn(listing{h, wanted.Owner}); held {
			return nil
		}
	}
	if size > wanted.Quota {
		return fmt.Errorf("%w: it is larger than the %s that one key may store", ErrQuota, bytesize.Format(wanted.Quota))
	}
	return fmt.Errorf("%w: the key holds %s of its %s; delete some of its blobs", ErrQuota, bytesize.Format(used), bytesize.Format(wanted.Quota))
}

// AdmitClaim returns the refusal that a claim would get now, if any, on size
// bytes that are one of the given blobs or, with none given, any blob. It
// reserves nothing: the verdict that counts is given when the claim is made.
func (s *Store) AdmitClaim(wanted Claim, size int64, oneOf ...Hash) error {
	if err := s.checkBars(&wanted, oneOf...); err != nil || wanted.Quota == 0 {
		return err
	}
	check := func(t tables) error { return t.checkQuota(wanted, size, oneOf...) }
	err := s.viewWhenReady(check)
	if errors.Is(err, ErrQuota) {
		s.cleanUp() // since claims that have ended count until then
		err = s.viewWhenReady(check)
	}
	return err
}

// admit is AdmitClaim with the last word. wanted is nil for a cached copy.
func (b *batch) admit(wanted *Claim, size int64, h Hash) error {
	if err := b.store.checkBars(wanted, h); err != nil || wanted == nil {
		return err
	}
	return b.checkQuota(*wanted, size, h)
}
