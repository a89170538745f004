package index

import (
	"bytes"
	"maps"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// Totals is what the indexed blobs take up, by kind.
type Totals struct {
	// Complete is set once every file in the folder has been indexed or, in the catalog, once
	// the whole bucket has been listed. Until then the oldest blob is unknown.
	Complete        bool
	Uploads, Copies blob.Usage
}

// All returns the usage of uploads and cached copies together.
func (s *Totals) All() blob.Usage { return blob.AddUsage(s.Uploads, s.Copies) }

// Add adds a record's files to the totals if sign is +1, and subtracts them if it is -1. A
// nil record changes nothing.
func (s *Totals) Add(r *blob.Record, sign int64) {
	if r == nil {
		return
	}
	class := &s.Uploads
	if r.IsCopy() {
		class = &s.Copies
	}
	for _, f := range r.Files {
		class.Bytes += sign * f.Size
		class.Files += sign
	}
}

// Totals reads the stored totals.
func (t Tables) Totals() (Totals, error) {
	return decodeTotals(t.Table(TableMeta).Get([]byte(keyTotals)))
}

// PutTotals writes the totals.
func (t Tables) PutTotals(s Totals) error {
	return t.Table(TableMeta).Put([]byte(keyTotals), s.encode())
}

// UsageByOwner maps owners to an amount of storage. A blob with several owners counts in
// full for each.
type UsageByOwner map[blob.Owner]blob.Usage

// add adds a record to the usage of each known owner if sign is +1, and subtracts it if
// sign is -1. A nil record changes nothing.
func (c UsageByOwner) add(r *blob.Record, sign int64) {
	if r == nil {
		return
	}
	for _, held := range r.Claims {
		if held.Owner != (blob.Owner{}) {
			c[held.Owner] = blob.AddUsage(c[held.Owner], blob.Usage{Bytes: sign * r.Files[0].Size, Files: sign})
		}
	}
}

// OwnerUsage returns what an owner has claims on, counting expired claims that have not
// been dropped yet.
func (t Tables) OwnerUsage(owner blob.Owner) (blob.Usage, error) {
	return decodeUsage(owner[:], t.Table(tableUsage).Get(owner[:]))
}

// addOwnerUsage adds a change, which may be negative, to each owner's stored usage.
func (t Tables) addOwnerUsage(change UsageByOwner) error {
	maps.DeleteFunc(change, func(_ blob.Owner, u blob.Usage) bool { return u == blob.Usage{} })
	// In any other order, many inserts in one transaction take bbolt quadratic time.
	for _, owner := range slices.SortedFunc(maps.Keys(change), func(a, b blob.Owner) int { return bytes.Compare(a[:], b[:]) }) {
		used, err := t.OwnerUsage(owner)
		if err != nil {
			return err
		}
		if used = blob.AddUsage(used, change[owner]); used == (blob.Usage{}) {
			err = t.Table(tableUsage).Delete(owner[:])
		} else {
			err = t.Table(tableUsage).Put(owner[:], AppendChecksum(owner[:], AppendNumbers(nil, used.Bytes, used.Files)))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
