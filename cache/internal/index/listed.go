package index

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// keyListed is the key, in TableMeta, of the digest of the listed owners that TableUnlisted and
// Totals.Unlisted were worked out for.
const keyListed = "listed"

// listedOwners is the set of owners whose uploads are evicted last. If it is nil, uploads are not
// told apart, and none counts as unlisted.
type listedOwners struct {
	owners map[blob.Owner]bool
	digest []byte
}

func newListedOwners(owners []blob.Owner) *listedOwners {
	if len(owners) == 0 {
		return nil
	}
	l, digest := &listedOwners{owners: map[blob.Owner]bool{}}, sha256.New()
	for _, owner := range slices.Compact(slices.SortedFunc(slices.Values(owners), func(a, b blob.Owner) int { return bytes.Compare(a[:], b[:]) })) {
		l.owners[owner] = true
		digest.Write(owner[:])
	}
	l.digest = digest.Sum(nil)
	return l
}

// isUnlisted reports whether a record is that of an upload on which no listed owner has a claim.
func (l *listedOwners) isUnlisted(r *blob.Record) bool {
	return l != nil && !r.IsCopy() && !r.IsAbsent() && !slices.ContainsFunc(r.Claims, func(c blob.StoredClaim) bool { return l.owners[c.Owner] })
}

// relist works out TableUnlisted and Totals.Unlisted again, in the catalog too, if the listed owners
// are not those of the last start. Otherwise it writes nothing.
func (x *Index) relist() error {
	var digest []byte
	if x.listed != nil {
		digest = x.listed.digest
	}
	return x.Write(func(t Tables) (changed bool, err error) {
		if bytes.Equal(t.Table(TableMeta).Get([]byte(keyListed)), digest) {
			return false, nil
		}
		if err = t.refillUnlisted(); err == nil && t.hasCatalog() {
			err = t.Catalog().refillUnlisted()
		}
		return true, errors.Join(err, t.Table(TableMeta).Put([]byte(keyListed), digest))
	})
}

// refillUnlisted empties TableUnlisted, and fills it from the queue of all uploads.
func (t Tables) refillUnlisted() error {
	totals, err := t.Totals()
	if err == nil {
		err = t.root.DeleteBucket([]byte(TableUnlisted))
	}
	var unlisted *bolt.Bucket
	if err == nil {
		unlisted, err = t.root.CreateBucket([]byte(TableUnlisted))
	}
	if err != nil {
		return err
	}
	counted := Totals{listed: t.listed}
	err = t.Table(TableUploads).ForEach(func(key, _ []byte) error {
		r, err := t.RecordAt(TableUploads, PositionOfKey(key))
		if err != nil || !t.listed.isUnlisted(r) {
			return err
		}
		counted.Add(r, +1)
		return unlisted.Put(key, []byte{})
	})
	totals.Unlisted = counted.Unlisted
	return errors.Join(err, t.PutTotals(totals))
}
