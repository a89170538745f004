package boltfile

import (
	"bytes"
	"os"
	"slices"
	"strings"
)

// Salvage describes a top-level bucket that is to be read from a file that may be damaged.
type Salvage struct {
	Bucket string
	// Valid reports whether a key and a value are an undamaged entry of this bucket. Read calls it
	// just before it visits an entry, so it may keep what it has decoded.
	Valid func(key, value []byte) bool
	// Lookalike names the one other top-level bucket, if any, within which entries are Valid too.
	Lookalike string
}

// Read visits the bucket's valid entries in the order of their keys, and reports whether nothing
// had to be skipped. It uses neither bbolt nor a lock, and never reads entries from a free page,
// where they are outdated. A change to the file meanwhile counts as skipping.
func (s Salvage) Read(path string, visit func(key, value []byte)) (whole bool) {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	r, err := newReader(file)
	if err != nil {
		return false
	}
	leaves, inline, whole := s.findLeaves(r)
	var previous []byte
	visitLeaf := func(p page) {
		elements, all := p.elements(leafPage)
		whole = whole && all
		for _, e := range elements {
			if bytes.Compare(e.key, previous) <= 0 || !s.Valid(e.key, e.value) {
				whole = false
				continue
			}
			previous = e.key
			visit(e.key, e.value)
		}
	}
	if inline != nil {
		visitLeaf(inline)
	}
	for _, id := range leaves {
		if p, err := r.read(id); err == nil {
			visitLeaf(p)
		} else {
			whole = false
		}
	}
	after, _, err := newestMeta(file)
	return whole && r.bothMetas && err == nil && after.transaction == r.transaction
}

// findLeaves returns the bucket's leaves in order, or its one inline leaf, and whether the way to
// them was undamaged.
func (s Salvage) findLeaves(r *reader) (leaves []uint64, inline page, whole bool) {
	freeKnown := r.takeFreelist() == nil
	top, lookalike, own := treeWalk{reader: r}, treeWalk{reader: r}, treeWalk{reader: r}
	var buckets []element
	top.walk(r.root, nil, 0, func(_ uint64, elements []element) { buckets = append(buckets, elements...) })
	// The root page is read even if its header is damaged, since all else hangs on it.
	names := make(page, r.pageSize)
	if _, _ = r.file.ReadAt(names, int64(r.root*r.pageSize)); len(buckets) == 0 {
		buckets, _ = names.elements(leafPage)
	}
	var root uint64
	lookalikeKnown := bytes.Contains(names, []byte(s.Bucket)) && !bytes.Contains(names, []byte(s.Lookalike))
	for _, e := range buckets {
		switch string(e.key) {
		case s.Bucket:
			root, inline = e.bucket()
		case s.Lookalike:
			lookalike.takeBuckets([]element{e}, 0)
			lookalikeKnown = true
		}
	}
	if inline != nil {
		return nil, inline, !top.damaged
	}
	own.walk(root, nil, 0, func(id uint64, _ []element) { leaves = append(leaves, id) })
	// A root that has been bent to another bucket's page leads to no valid entry.
	if !own.damaged && (len(leaves) == 1 && own.empty || s.firstKey(r, leaves[0]) != nil) {
		return leaves, nil, freeKnown && !top.damaged
	}
	if freeKnown && !own.metTaken && !lookalike.damaged && (lookalikeKnown || !top.damaged) {
		leaves = s.withLostLeaves(r, leaves)
	}
	return leaves, nil, false
}

// withLostLeaves adds the leaves that a damaged branch has cut off. They are the pages with valid
// entries that are neither free nor in the lookalike.
func (s Salvage) withLostLeaves(r *reader, leaves []uint64) []uint64 {
	for id, taken := range r.taken {
		if !taken {
			leaves = append(leaves, uint64(id))
		}
	}
	keys := map[uint64]string{}
	leaves = slices.DeleteFunc(leaves, func(id uint64) bool {
		key := s.firstKey(r, id)
		if key != nil {
			keys[id] = string(key)
		}
		return key == nil
	})
	slices.SortFunc(leaves, func(a, b uint64) int { return strings.Compare(keys[a], keys[b]) })
	return leaves
}

// firstKey returns the key of a leaf's first valid entry, or nil if it has none or is no leaf.
func (s Salvage) firstKey(r *reader, id uint64) []byte {
	p, err := r.read(id)
	if err != nil || p.kind() == branchPage {
		return nil
	}
	elements, _ := p.elements(leafPage)
	for _, e := range elements {
		if s.Valid(e.key, e.value) {
			return e.key
		}
	}
	return nil
}

// treeWalk takes the pages of a tree, and goes round those that are damaged.
type treeWalk struct {
	*reader
	damaged bool
	// metTaken is set if a branch rightly pointed at a page that was taken. The freelist may then be
	// wrong, so that a page which it does not name may be outdated all the same.
	metTaken bool
	// empty is set if a leaf had no elements.
	empty bool
}

// walk visits the leaves below a page. Unless the page is a root, firstKey is the key by which its
// parent points at it. bbolt keeps that equal to the page's first key, which shows a bad pointer.
func (w *treeWalk) walk(id uint64, firstKey []byte, depth int, visit func(id uint64, elements []element)) {
	p, err := w.read(id)
	if err != nil || depth > maxDepth || p.kind() != branchPage && p.kind() != leafPage {
		w.damaged = true
		return
	}
	elements, whole := p.elements(p.kind())
	if firstKey != nil && (len(elements) == 0 || !bytes.Equal(elements[0].key, firstKey)) || p.kind() == branchPage && len(elements) == 0 {
		w.damaged = true
		return
	}
	if w.take(id, 0) != nil {
		w.damaged, w.metTaken = true, w.metTaken || firstKey != nil
		return
	}
	w.damaged, w.empty = w.damaged || !whole, len(elements) == 0
	if p.kind() == leafPage {
		visit(id, elements)
		return
	}
	for _, e := range elements {
		w.walk(e.child, e.key, depth+1, visit)
	}
}

// takeBuckets takes the pages of the buckets among a leaf's elements, and of those within them.
func (w *treeWalk) takeBuckets(elements []element, depth int) {
	for _, e := range elements {
		if root, inline := e.bucket(); e.isBucket && inline == nil {
			w.walk(root, nil, depth+1, func(_ uint64, inner []element) { w.takeBuckets(inner, depth+1) })
		}
	}
}
