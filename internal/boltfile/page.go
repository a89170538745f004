package boltfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"os"
)

// This file reads bbolt's file format without bbolt, which trusts every number that it finds.
// Numbers are in the machine's byte order.

const (
	headerSize       = 16 // a page's id (8 bytes), kind (2), count (2) and further pages (4)
	elementSize      = 16 // one entry of the table that follows the header
	bucketHeaderSize = 16 // a bucket's root page (8) and sequence (8)
	metaSize         = 64

	metaMagic   = 0xED0CDAED
	metaVersion = 2

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
	bucketFlag   = 0x01

	// longFreelist is the count of a freelist page whose true count is in its first entry.
	longFreelist = 0xFFFF
	// noFreelist is in place of the freelist's page in a file that stores none.
	noFreelist = 1<<64 - 1
)

var native = binary.NativeEndian

func damagedPage(id uint64, what string) error {
	return fmt.Errorf("%w: page %d %s", ErrDamaged, id, what)
}

// meta is the contents of one of a file's first two pages, which say where the rest is.
type meta struct {
	pageSize uint64
	// root and freelist are page ids, and end is the first id that has never been used.
	root, freelist, end uint64
	transaction         uint64
}

// readMeta reads the meta page at an offset, and reports whether it is valid.
func readMeta(file io.ReaderAt, offset uint64) (m meta, valid bool, err error) {
	b := make([]byte, metaSize)
	if _, err := file.ReadAt(b, int64(offset+headerSize)); errors.Is(err, io.EOF) {
		return m, false, nil
	} else if err != nil {
		return m, false, err
	}
	sum := fnv.New64a()
	sum.Write(b[:56])
	m = meta{uint64(native.Uint32(b[8:])), native.Uint64(b[16:]), native.Uint64(b[32:]), native.Uint64(b[40:]), native.Uint64(b[48:])}
	return m, native.Uint32(b) == metaMagic && native.Uint32(b[4:]) == metaVersion && native.Uint64(b[56:]) == sum.Sum64() && m.pageSize >= 512, nil
}

// newestMeta returns the meta page that bbolt would use, and whether the other is valid too.
func newestMeta(file io.ReaderAt) (newest meta, both bool, err error) {
	first, found, err := readMeta(file, 0)
	// The second is one page in, and the first may be too damaged to say how far that is.
	for offset := uint64(512); err == nil && offset <= 1<<24; offset *= 2 {
		var valid bool
		if newest, valid, err = readMeta(file, offset); valid && newest.pageSize == offset {
			if found && first.transaction >= newest.transaction {
				newest = first
			}
			return newest, found, nil
		}
	}
	if err == nil && !found {
		err = fmt.Errorf("%w: it has no valid meta page", ErrDamaged)
	}
	return first, false, err
}

// page is one page, with the further pages that it runs over.
type page []byte

func (p page) id() uint64      { return native.Uint64(p) }
func (p page) kind() uint16    { return native.Uint16(p[8:]) }
func (p page) count() int      { return int(native.Uint16(p[10:])) }
func (p page) further() uint64 { return uint64(native.Uint32(p[12:])) }

// element is one entry of a branch or leaf page.
type element struct {
	key []byte
	// child is the page that a branch's element points at.
	child uint64
	// value and isBucket are set in a leaf.
	value    []byte
	isBucket bool
}

// elements returns those elements of a branch or leaf that lie within it, and whether that is all.
func (p page) elements(kind uint16) (found []element, whole bool) {
	found, whole = make([]element, 0, min(p.count(), len(p)/elementSize)), true
	for i := range p.count() {
		start := headerSize + i*elementSize
		if start+elementSize > len(p) {
			return found, false
		}
		field := func(n int) uint64 { return uint64(native.Uint32(p[start+4*n:])) }
		e, offset, keySize, valueSize := element{child: native.Uint64(p[start+8:])}, field(0), field(1), uint64(0)
		if kind == leafPage {
			e, offset, keySize, valueSize = element{isBucket: field(0)&bucketFlag != 0}, field(1), field(2), field(3)
		}
		// The first key follows the table of elements, which bears out the count.
		whole = whole && (i > 0 || offset == uint64(p.count())*elementSize)
		if offset += uint64(start); keySize == 0 || offset+keySize+valueSize > uint64(len(p)) {
			whole = false
			continue
		}
		e.key, e.value = p[offset:][:keySize], p[offset+keySize:][:valueSize]
		found = append(found, e)
	}
	// bbolt clears a page before it fills it, so an element here means that the count was lost.
	if p.count() == 0 && len(p) >= headerSize+elementSize && native.Uint64(p[headerSize:]) != 0 {
		whole = false
	}
	return found, whole
}

// bucket returns the root page of the bucket in a leaf's element or, for a bucket that is small
// enough to lie within the element, its one leaf. It returns neither if the element is damaged.
func (e element) bucket() (root uint64, inline page) {
	if len(e.value) < bucketHeaderSize {
		return 0, nil
	}
	if root = native.Uint64(e.value); root == 0 && len(e.value) >= bucketHeaderSize+headerSize {
		inline = page(e.value[bucketHeaderSize:])
	}
	return root, inline
}

// reader reads the pages of a file, and remembers which of them have been accounted for.
type reader struct {
	file io.ReaderAt
	meta
	// bothMetas says that both meta pages are valid, and cutShort that end has been lowered to
	// where the file ends.
	bothMetas, cutShort bool
	taken               []bool
}

func newReader(file *os.File) (*reader, error) {
	m, both, err := newestMeta(file)
	if err != nil {
		return nil, err
	}
	stat, err := file.Stat()
	if err != nil {
		return nil, err
	}
	r := &reader{file: file, meta: m, bothMetas: both}
	r.end = min(m.end, uint64(stat.Size())/m.pageSize)
	r.cutShort, r.taken = r.end < m.end, make([]bool, r.end)
	return r, nil
}

// take accounts for a page and its further pages. Each page is either free or has one place in
// one tree, so a page that is taken twice is damage. This is what finds a loop.
func (r *reader) take(id, further uint64) error {
	if id < 2 || id >= r.end || further >= r.end-id {
		return damagedPage(id, "is outside the file")
	}
	for i := id; i <= id+further; i++ {
		if r.taken[i] {
			return damagedPage(i, "is reached twice, or is both free and in use")
		}
	}
	for i := id; i <= id+further; i++ {
		r.taken[i] = true
	}
	return nil
}

// read returns a page without taking it.
func (r *reader) read(id uint64) (page, error) {
	if id < 2 || id >= r.end {
		return nil, damagedPage(id, "is outside the file")
	}
	p := make(page, r.pageSize)
	if _, err := r.file.ReadAt(p, int64(id*r.pageSize)); err != nil {
		return nil, err
	}
	if p.id() != id || p.further() >= r.end-id {
		return nil, damagedPage(id, "has a bad header")
	}
	if p.further() == 0 {
		return p, nil
	}
	p = make(page, (1+p.further())*r.pageSize)
	_, err := r.file.ReadAt(p, int64(id*r.pageSize))
	return p, err
}

// takeFreelist takes the freelist and the pages that it names. It goes on after a bad entry.
func (r *reader) takeFreelist() error {
	p, err := r.read(r.freelist)
	if err != nil {
		return err
	}
	ids, count := p[headerSize:], uint64(p.count())
	if count == longFreelist {
		ids, count = ids[8:], native.Uint64(ids)
	}
	if p.kind() != freelistPage || count > uint64(len(ids)/8) {
		return damagedPage(r.freelist, "is not a freelist")
	}
	err = r.take(r.freelist, p.further())
	for i := range count {
		if bad := r.take(native.Uint64(ids[8*i:]), 0); err == nil {
			err = bad
		}
	}
	return err
}
