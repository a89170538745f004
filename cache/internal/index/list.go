package index

import (
	"bytes"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// maxEmptyPages is more pages than one transaction empties. It bounds a search in a damaged table.
const maxEmptyPages = 1 << 16

// ListIterator walks a list of blobs from newer to older. It is valid within one transaction.
type ListIterator []*reverseCursor

// NewListIterator starts just before a position, in an owner's list or, if owner is nil, in
// the list of all blobs.
func NewListIterator(t Tables, owner *blob.Owner, start Position) ListIterator {
	if owner != nil {
		return ListIterator{newReverseCursor(t, tableOwned, owner[:], start)}
	}
	return ListIterator{newReverseCursor(t, TableUploads, nil, start), newReverseCursor(t, TableCopies, nil, start)}
}

// Next returns the next older blob's position and the table that it is in. The table is ""
// at the end.
func (it ListIterator) Next() (table string, at Position) {
	var newest *reverseCursor
	for _, c := range it {
		if !c.done && (newest == nil || newest.at.Before(c.at)) {
			newest = c
		}
	}
	if newest == nil {
		return "", Position{}
	}
	at = newest.at
	newest.moveTo(newest.cursor.Prev())
	return newest.table, at
}

// reverseCursor walks backwards through the keys of one table that have a prefix.
type reverseCursor struct {
	table  string
	prefix []byte
	cursor *bolt.Cursor
	at     Position
	// done is set once no key with the prefix is left, and at then means nothing.
	done bool
}

// newReverseCursor returns a cursor at the last key before start.
func newReverseCursor(t Tables, table string, prefix []byte, start Position) *reverseCursor {
	c := &reverseCursor{table: table, prefix: prefix, cursor: t.Table(table).Cursor()}
	// Deletes leave empty pages until their transaction ends. bbolt's Prev returns nothing at such a page,
	// and its Last never returns if all are empty. So make sure first that there is an earlier key.
	limit := start.Key(prefix)
	if first, _ := c.cursor.First(); first == nil || bytes.Compare(first, limit) >= 0 {
		c.done = true
		return c
	}
	var key []byte
	if after, _ := c.cursor.Seek(limit); after == nil {
		key, _ = c.cursor.Last()
	}
	for tries := 0; key == nil && tries < maxEmptyPages; tries++ {
		key, _ = c.cursor.Prev()
	}
	c.moveTo(key, nil)
	return c
}

// moveTo takes the result of a move of the bbolt cursor as the current position.
func (c *reverseCursor) moveTo(key, _ []byte) {
	c.at, c.done = PositionOfKey(key), key == nil || !bytes.HasPrefix(key, c.prefix)
}
