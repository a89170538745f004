package index

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// The byte layout of the index. docs/storage.md describes it; a change to it
// needs a new FormatVersion and a migration.

// FormatVersion is the format of the index that this version of Drupe writes.
const FormatVersion = 3

// AppendChecksum appends a CRC-32 of key and value to value, since bbolt keeps no checksum
// for its data pages. key may be nil.
func AppendChecksum(key, value []byte) []byte {
	return binary.BigEndian.AppendUint32(value, checksum(key, value))
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value)
}

// Decoder reads the fields of a value that AppendChecksum has ended. A field that cannot be
// read gives zero, and Finish then reports the damage.
type Decoder struct {
	rest   []byte
	failed bool
}

// NewDecoder checks a value's checksum, and returns a Decoder for its fields. If the
// checksum is wrong, every read fails.
func NewDecoder(key, value []byte) Decoder {
	end := len(value) - crc32.Size
	if end < 0 || checksum(key, value[:end]) != binary.BigEndian.Uint32(value[end:]) {
		return Decoder{failed: true}
	}
	return Decoder{rest: value[:end]}
}

// Number reads a number that AppendNumbers wrote.
func (d *Decoder) Number() int64 {
	n, size := binary.Varint(d.rest)
	if size <= 0 {
		d.failed = true
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

// length reads a count of items. Each takes at least a byte, so a count above the bytes
// that are left is damage.
func (d *Decoder) length() int {
	n := d.Number()
	if n < 0 || n > int64(len(d.rest)) {
		d.failed = true
		return 0
	}
	return int(n)
}

// Bytes reads a field that AppendBytes wrote. The result points into the value.
func (d *Decoder) Bytes() []byte {
	n := d.length()
	value := d.rest[:n]
	d.rest = d.rest[n:]
	return value
}

// Finish returns ErrDamaged if a read has failed, or bytes are left over.
func (d *Decoder) Finish() error {
	if d.failed || len(d.rest) > 0 {
		return fmt.Errorf("%w: a value does not decode", ErrDamaged)
	}
	return nil
}

// AppendNumbers appends each number as a varint.
func AppendNumbers(value []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		value = binary.AppendVarint(value, n)
	}
	return value
}

// AppendBytes appends a field's length and then its bytes.
func AppendBytes[T ~string | ~[]byte](value []byte, field T) []byte {
	return append(AppendNumbers(value, int64(len(field))), field...)
}

func boolToInt(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

// EncodeRecord returns a record as it is stored, with a checksum that covers its hash too.
func EncodeRecord(r *blob.Record) []byte {
	const usualSize, claimSize = 96, 48
	value := AppendNumbers(make([]byte, 0, usualSize+claimSize*len(r.Claims)), r.Stored, boolToInt(r.Verified))
	value = AppendBytes(value, r.MediaType)
	value = AppendNumbers(value, int64(len(r.Files)))
	for _, f := range r.Files {
		value = AppendNumbers(AppendBytes(value, f.Suffix), f.Size)
	}
	value = AppendNumbers(value, int64(len(r.Claims)))
	for _, c := range r.Claims {
		owner := c.Owner[:]
		if c.Owner == (blob.Owner{}) {
			owner = nil
		}
		value = AppendNumbers(AppendBytes(value, owner), c.Made, c.Expiry)
	}
	if r.State != blob.Held || r.Since != 0 || r.FileTime != 0 {
		value = AppendNumbers(value, int64(r.State), r.Since, r.FileTime)
	}
	return AppendChecksum(r.Hash[:], value)
}

// DecodeRecord is the reverse of EncodeRecord, for a key that is the blob's hash. It returns
// ErrDamaged if the two do not go together.
func DecodeRecord(key, value []byte) (*blob.Record, error) {
	r := &blob.Record{Claims: []blob.StoredClaim{}}
	return r, decodeRecordInto(r, key, value)
}

// resized returns a slice of this length, in the memory of old if that has room.
func resized[T any](old []T, length int) []T { return slices.Grow(old[:0], length)[:length] }

// decodeRecordInto is DecodeRecord into a record whose slices it overwrites.
func decodeRecordInto(r *blob.Record, key, value []byte) error {
	d := NewDecoder(key, value)
	*r = blob.Record{Stored: d.Number(), Verified: d.Number() == 1, MediaType: string(d.Bytes()), Files: r.Files, Claims: r.Claims}
	r.Files = resized(r.Files, d.length())
	for i := range r.Files {
		r.Files[i] = blob.File{Suffix: blob.Suffix(d.Bytes()), Size: d.Number()}
	}
	r.Claims = resized(r.Claims, d.length())
	for i := range r.Claims {
		c := &r.Claims[i]
		clear(c.Owner[copy(c.Owner[:], d.Bytes()):])
		c.Made, c.Expiry = d.Number(), d.Number()
	}
	if len(d.rest) > 0 {
		r.State, r.Since, r.FileTime = blob.State(d.Number()), d.Number(), d.Number()
	}
	if copy(r.Hash[:], key) != len(r.Hash) || len(r.Files) == 0 {
		d.failed = true
	}
	return d.Finish()
}

func (s *Totals) encode() []byte {
	value := AppendNumbers(nil, boolToInt(s.Complete), s.Uploads.Bytes, s.Uploads.Files, s.Copies.Bytes, s.Copies.Files, s.Sequence)
	for _, u := range []blob.Usage{s.Unlisted, s.Damaged, s.Missing, s.Trash} {
		value = AppendNumbers(value, u.Bytes, u.Files)
	}
	return AppendChecksum(nil, value)
}

func decodeTotals(value []byte) (Totals, error) {
	d := NewDecoder(nil, value)
	s := Totals{
		Complete: d.Number() == 1,
		Uploads:  blob.Usage{Bytes: d.Number(), Files: d.Number()},
		Copies:   blob.Usage{Bytes: d.Number(), Files: d.Number()},
	}
	if len(d.rest) > 0 { // else it is from format 1 or 2
		s.Sequence = d.Number()
		for _, u := range []*blob.Usage{&s.Unlisted, &s.Damaged, &s.Missing, &s.Trash} {
			*u = blob.Usage{Bytes: d.Number(), Files: d.Number()}
		}
	}
	return s, d.Finish()
}

// decodeUsage decodes an owner's entry in the usage table. A nil value means no usage.
func decodeUsage(owner, value []byte) (blob.Usage, error) {
	if value == nil {
		return blob.Usage{}, nil
	}
	d := NewDecoder(owner, value)
	used := blob.Usage{Bytes: d.Number(), Files: d.Number()}
	return used, d.Finish()
}

// SameRecord reports whether two records would be stored as the same bytes. Either may be
// nil.
func SameRecord(a, b *blob.Record) bool {
	return a == b || a != nil && b != nil && bytes.Equal(EncodeRecord(a), EncodeRecord(b))
}
