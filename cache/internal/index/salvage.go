package index

import (
	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/boltfile"
)

// Salvage visits every record that can still be read from the index file at path, in the order of
// their hashes, and reports whether nothing had to be skipped. The file may be damaged, and of any
// format up to the current one. It is neither locked nor changed.
func Salvage(path string, visit func(*blob.Record)) (whole bool) {
	var record *blob.Record
	return boltfile.Salvage{Bucket: TableBlobs, Lookalike: tableCatalog, Valid: func(key, value []byte) bool {
		var err error
		record, err = DecodeRecord(key, value)
		return err == nil
	}}.Read(path, func(_, _ []byte) { visit(record) })
}

// SalvageSequence returns Totals.Sequence from an index file that may be damaged, or false if it
// cannot be read. It is 0 for formats 1 and 2.
func SalvageSequence(path string) (sequence int64, ok bool) {
	totals, ok := SalvageTotals(path)
	return totals.Sequence, ok
}

// SalvageTotals returns the totals from an index file that may be damaged, or false if they cannot
// be read.
func SalvageTotals(path string) (found Totals, ok bool) {
	var totals Totals
	boltfile.Salvage{Bucket: TableMeta, Lookalike: tableCatalog, Valid: func(key, value []byte) bool {
		var err error
		totals, err = decodeTotals(value)
		return err == nil && string(key) == keyTotals
	}}.Read(path, func(_, _ []byte) { found, ok = totals, true })
	return found, ok
}
