package cache

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
)

// The byte layout of the index. docs/storage.md describes it; a change to it
// needs a new formatVersion and a migration.

const formatVersion = 2

// appendChecksum appends a checksum, as bbolt keeps none for its data pages. It also covers
// the key, where that is data.
func appendChecksum(key, value []byte) []byte {
	return binary.BigEndian.AppendUint32(value, checksum(key, value))
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value)
}

// decoder reads a sealed value. After a fault it yields zeros, and finish reports it.
type decoder struct {
	rest   []byte
	failed bool
}

func newDecoder(key, value []byte) decoder {
	end := len(value) - crc32.Size
	if end < 0 || checksum(key, value[:end]) != binary.BigEndian.Uint32(value[end:]) {
		return decoder{failed: true}
	}
	return decoder{rest: value[:end]}
}

func (d *decoder) number() int64 {
	n, size := binary.Varint(d.rest)
	if size <= 0 {
		d.failed = true
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

// length reads a count of things that each take at least a byte.
func (d *decoder) length() int {
	n := d.number()
	if n < 0 || n > int64(len(d.rest)) {
		d.failed = true
		return 0
	}
	return int(n)
}

func (d *decoder) bytes() []byte {
	n := d.length()
	value := d.rest[:n]
	d.rest = d.rest[n:]
	return value
}

func (d *decoder) finish() error {
	if d.failed || len(d.rest) > 0 {
		return fmt.Errorf("%w: a value does not decode", errIndexDamaged)
	}
	return nil
}

func appendNumbers(value []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		value = binary.AppendVarint(value, n)
	}
	return value
}

func appendBytes[T ~string | ~[]byte](value []byte, field T) []byte {
	return append(appendNumbers(value, int64(len(field))), field...)
}

func boolToInt(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

func (r *record) encode() []byte {
	value := appendNumbers(nil, r.stored, boolToInt(r.verified))
	value = appendBytes(value, r.mediaType)
	value = appendNumbers(value, int64(len(r.files)))
	for _, f := range r.files {
		value = appendNumbers(appendBytes(value, f.suffix), f.size)
	}
	value = appendNumbers(value, int64(len(r.claims)))
	for _, c := range r.claims {
		owner := c.owner[:]
		if c.owner == (Owner{}) {
			owner = nil
		}
		value = appendNumbers(appendBytes(value, owner), c.made, c.expiry)
	}
	return appendChecksum(r.hash[:], value)
}

func decodeRecord(key, value []byte) (*record, error) {
	d := newDecoder(key, value)
	r := &record{stored: d.number(), verified: d.number() == 1, mediaType: string(d.bytes())}
	r.files = make([]blobFile, d.length())
	for i := range r.files {
		r.files[i] = blobFile{suffix: suffix(d.bytes()), size: d.number()}
	}
	r.claims = make([]storedClaim, d.length())
	for i := range r.claims {
		c := &r.claims[i]
		copy(c.owner[:], d.bytes())
		c.made, c.expiry = d.number(), d.number()
	}
	if copy(r.hash[:], key) != len(r.hash) || len(r.files) == 0 {
		d.failed = true
	}
	return r, d.finish()
}

func (s *storeTotals) encode() []byte {
	return appendChecksum(nil, appendNumbers(nil, boolToInt(s.complete), s.uploads.Bytes, s.uploads.Files, s.copies.Bytes, s.copies.Files))
}

func decodeTotals(value []byte) (storeTotals, error) {
	d := newDecoder(nil, value)
	s := storeTotals{
		complete: d.number() == 1,
		uploads:  Usage{Bytes: d.number(), Files: d.number()},
		copies:   Usage{Bytes: d.number(), Files: d.number()},
	}
	return s, d.finish()
}

// position is a blob's position in a bucket that is ordered by time.
type position struct {
	time int64
	hash Hash
}

const positionSize = 8 + len(Hash{})

func (p position) key(prefix []byte) []byte {
	key := append(make([]byte, 0, len(prefix)+positionSize), prefix...)
	return append(binary.BigEndian.AppendUint64(key, uint64(p.time)), p.hash[:]...)
}

// positionOfKey gives a zero place, which has no record, for a key that is too short.
func positionOfKey(key []byte) position {
	if len(key) < positionSize {
		return position{}
	}
	key = key[len(key)-positionSize:]
	return position{time: int64(binary.BigEndian.Uint64(key)), hash: Hash(key[8:])}
}

func (p position) before(other position) bool {
	if p.time != other.time {
		return p.time < other.time
	}
	return string(p.hash[:]) < string(other.hash[:])
}
