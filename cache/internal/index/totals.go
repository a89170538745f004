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
	// Unlisted is the part of Uploads that is in TableUnlisted, and Damaged the part of Uploads and
	// Copies that is damaged.
	Unlisted, Damaged blob.Usage
	// Missing is the uploads whose files are missing, and Trash those in the trash. Neither is part
	// of Uploads.
	Missing, Trash blob.Usage
	// Sequence grows with each commit that changes a record. It tells an index that is older than
	// the record log.
	Sequence int64

	listed *listedOwners
}

// All returns the usage of uploads and cached copies together.
func (s *Totals) All() blob.Usage { return blob.AddUsage(s.Uploads, s.Copies) }

// Add adds a record's files to the totals if sign is +1, and subtracts them if it is -1. A
// nil record changes nothing.
func (s *Totals) Add(r *blob.Record, sign int64) {
	if r == nil {
		return
	}
	count := func(class *blob.Usage, belongs bool) {
		for i := 0; belongs && i < len(r.Files); i++ {
			class.Bytes += sign * r.Files[i].Size
			class.Files += sign
		}
	}
	count(&s.Uploads, !r.IsAbsent() && !r.IsCopy())
	count(&s.Copies, !r.IsAbsent() && r.IsCopy())
	count(&s.Unlisted, s.listed.isUnlisted(r))
	count(&s.Damaged, r.State == blob.Damaged)
	count(&s.Missing, r.State == blob.Missing && !r.IsCopy())
	count(&s.Trash, r.State == blob.Trashed)
}

// Listed returns what the uploads of listed owners take up, or nothing if no owner is listed.
func (s *Totals) Listed() blob.Usage {
	if s.listed == nil {
		return blob.Usage{}
	}
	return blob.AddUsage(s.Uploads, blob.NegateUsage(s.Unlisted))
}

// Outranking returns what the uploads take up that need not make room for this one: the listed
// owners' if it is a listed owner's too, and otherwise all.
func (s *Totals) Outranking(r *blob.Record) blob.Usage {
	if s.listed == nil || s.listed.isUnlisted(r.WithState(blob.Held, 0)) {
		return s.Uploads
	}
	return s.Listed()
}

// Totals reads the stored totals.
func (t Tables) Totals() (Totals, error) {
	totals, err := decodeTotals(t.Table(TableMeta).Get([]byte(keyTotals)))
	totals.listed = t.listed
	return totals, err
}

// PutTotals writes the totals.
func (t Tables) PutTotals(s Totals) error {
	return t.Table(TableMeta).Put([]byte(keyTotals), s.encode())
}

// UsageByOwner maps owners to an amount of storage. A blob with several owners counts in
// full for each.
type UsageByOwner map[blob.Owner]blob.Usage

// add adds a record to the usage of the known owners of some of its claims if sign is +1, and
// subtracts it if sign is -1.
func (c UsageByOwner) add(r *blob.Record, claims []blob.StoredClaim, sign int64) {
	for _, held := range claims {
		if held.Owner != (blob.Owner{}) {
			c[held.Owner] = blob.AddUsage(c[held.Owner], blob.Usage{Bytes: sign * r.Files[0].Size, Files: sign})
		}
	}
}

// HasOwners reports whether any known owner has a claim.
func (t Tables) HasOwners() bool {
	owner, _ := t.Table(tableUsage).Cursor().First()
	return owner != nil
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
