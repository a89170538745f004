package boltfile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	bolt "go.etcd.io/bbolt"
)

const (
	// readWholeUpTo is the size of the largest file of which checkPages reads every leaf.
	readWholeUpTo = 32 << 20
	// maxDepth is more levels than any file has, counting those of the buckets above.
	maxDepth = 64
)

var errCutShort = fmt.Errorf("%w: the file is cut short", ErrDamaged)

// checkPages returns ErrDamaged if a file's pages do not form trees, or its freelist names a page
// that is in use. bbolt would follow a loop until the process died, and write over such a page.
// Of a file that is larger than wholeUpTo it reads only the freelist, the branches, the leaves
// that hold buckets, and each tree's first and last leaf.
func checkPages(file *os.File, wholeUpTo uint64) error {
	r, err := newReader(file)
	if err != nil {
		return err
	}
	if r.cutShort {
		return errCutShort
	}
	if r.freelist != noFreelist {
		if err := r.takeFreelist(); err != nil {
			return err
		}
	}
	t := treeCheck{reader: r, large: r.end*r.pageSize > wholeUpTo}
	return t.page(r.root, 1, true)
}

// CheckTrees reads every page of a bucket and of the buckets within it, except for one of this
// name, and returns ErrDamaged if bbolt could not walk them safely. It finds what Open leaves out
// in a large file, and what has gone bad since. The transaction must be read-only.
func CheckTrees(b *bolt.Bucket, except string) error {
	tx := b.Tx()
	if b.Root() == 0 {
		return nil // it lies within its parent's page
	}
	file, err := os.Open(tx.DB().Path())
	if err != nil {
		return nil // the database may be in good order, though its name is gone
	}
	defer file.Close()
	m := metaOf(b)
	t := treeCheck{reader: &reader{file: file, meta: m, taken: make([]bool, m.end)}, except: except}
	if err = t.page(m.root, 1, true); errors.Is(err, io.EOF) {
		return errCutShort
	}
	return err
}

// metaOf returns where the pages of a bucket are, as its transaction sees them.
func metaOf(b *bolt.Bucket) meta {
	pageSize := uint64(b.Tx().DB().Info().PageSize)
	return meta{pageSize: pageSize, root: uint64(b.Root()), end: uint64(b.Tx().Size()) / pageSize}
}

// treeCheck checks the tree of one bucket.
type treeCheck struct {
	*reader
	large bool
	// except names a bucket in this tree that is not checked.
	except string
	// leafDepth is the depth of the first leaf, which all the others share, or 0 until it is known.
	leafDepth int
	// holdsBuckets is set once a leaf has shown a bucket.
	holdsBuckets bool
}

// page checks a page and all that is below it. last says that it is the last page of its level.
func (t *treeCheck) page(id uint64, depth int, last bool) error {
	if t.large && depth == t.leafDepth && !last && !t.holdsBuckets {
		return t.take(id, 0)
	}
	p, err := t.read(id)
	if err == nil {
		err = t.take(id, p.further())
	}
	if err != nil {
		return err
	}
	if p.kind() == leafPage && (t.leafDepth == 0 || t.leafDepth == depth) {
		t.leafDepth = depth
		return t.leaf(id, p, depth)
	}
	children, whole := p.elements(branchPage)
	if p.kind() != branchPage || depth == t.leafDepth || depth > maxDepth || !whole || len(children) == 0 {
		return damagedPage(id, "does not fit into its tree")
	}
	for i, e := range children {
		if err := t.page(e.child, depth+1, last && i == len(children)-1); err != nil {
			return err
		}
	}
	return nil
}

// leaf checks a leaf that is the page id or lies within it, and the buckets that it holds.
func (t *treeCheck) leaf(id uint64, p page, depth int) (err error) {
	elements, whole := p.elements(leafPage)
	if p.kind() != leafPage || depth > maxDepth || !whole {
		return damagedPage(id, "has a bad element")
	}
	for _, e := range slices.DeleteFunc(elements, func(e element) bool { return !e.isBucket || string(e.key) == t.except }) {
		t.holdsBuckets = true
		inner := treeCheck{reader: t.reader, large: t.large}
		if root, inline := e.bucket(); inline != nil {
			err = inner.leaf(id, inline, depth+1)
		} else {
			err = inner.page(root, depth+1, true)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
