package recordlog

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// A shard's file has one line for each change: the hash in hex, a space, and in base64 the record
// as the index encodes it, or a checksum alone for a removal. Lines make a bad byte cost only its
// own change. docs/storage.md describes the format.

// Change is what a blob's record has become. Record is nil for a blob that was removed.
type Change struct {
	Hash   blob.Hash
	Record *blob.Record
}

// Records has the last change to each blob of a shard. A blob that was removed has a nil entry.
type Records map[blob.Hash]*blob.Record

// Sorted returns the records that are not nil, in the order of their hashes.
func (all Records) Sorted() (sorted []*blob.Record) {
	for _, r := range all {
		if r != nil {
			sorted = append(sorted, r)
		}
	}
	slices.SortFunc(sorted, func(a, b *blob.Record) int { return bytes.Compare(a.Hash[:], b.Hash[:]) })
	return sorted
}

func shardPath(dir string, shard byte) string { return filepath.Join(dir, fmt.Sprintf("%02x", shard)) }

// appendLine appends a change's line. It has a line break on both sides, so that a torn write next
// to it does not spoil it.
func appendLine(text []byte, c Change) []byte {
	value := index.AppendChecksum(c.Hash[:], nil)
	if c.Record != nil {
		value = index.EncodeRecord(c.Record)
	}
	text = slices.Grow(text, hex.EncodedLen(len(c.Hash))+base64.RawStdEncoding.EncodedLen(len(value))+3)
	text = append(hex.AppendEncode(append(text, '\n'), c.Hash[:]), ' ')
	return append(base64.RawStdEncoding.AppendEncode(text, value), '\n')
}

// parseLine is the reverse of appendLine. It returns false for a line that is damaged.
func parseLine(line []byte) (c Change, ok bool) {
	name, encoded, _ := bytes.Cut(bytes.TrimSpace(line), []byte(" "))
	if c.Hash, ok = blob.ParseHash(string(name)); !ok {
		return c, false
	}
	value, err := base64.RawStdEncoding.AppendDecode(nil, encoded)
	if err != nil || bytes.Equal(value, index.AppendChecksum(c.Hash[:], nil)) {
		return c, err == nil
	}
	c.Record, err = index.DecodeRecord(c.Hash[:], value)
	return c, err == nil
}

// encodeAll returns the contents of a shard's file that has just these records.
func encodeAll(records []*blob.Record) (text []byte) {
	for _, r := range records {
		text = appendLine(text, Change{r.Hash, r})
	}
	return text
}

// Read returns what the log in dir says of one shard. It skips damaged lines, and takes a missing
// file for an empty one. It may be called while a server writes the log.
func Read(dir string, shard byte) (Records, error) {
	text, err := readFile(shardPath(dir, shard))
	return parseAll(text, shard), err
}

// parseAll returns the last change to each blob in the contents of a shard's file.
func parseAll(text []byte, shard byte) Records {
	records := Records{}
	for line := range bytes.Lines(text) {
		if c, ok := parseLine(line); ok && c.Hash[0] == shard {
			records[c.Hash] = c.Record
		}
	}
	return records
}

// readFile reads a file of the log, and takes a missing one for an empty one.
func readFile(path string) ([]byte, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return text, err
}

// openAppending opens a file of the log for appending, and creates it and its folder if need be.
func openAppending(path string) (*os.File, error) { return create(path, os.O_RDWR|os.O_APPEND) }

// create opens a file of the log with these flags, and creates it and its folder if need be.
func create(path string, flags int) (*os.File, error) {
	file, err := os.OpenFile(path, flags|os.O_CREATE, 0o600)
	if errors.Is(err, fs.ErrNotExist) {
		_ = os.Mkdir(filepath.Dir(path), 0o700) // if this fails, so does the open
		return os.OpenFile(path, flags|os.O_CREATE, 0o600)
	}
	return file, err
}
