package index

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestSalvageReadsEveryFormat(t *testing.T) {
	for version := 1; version <= FormatVersion; version++ {
		path, count := fmt.Sprintf("../../testdata/format-%d/.drupe/index.db", version), 0
		whole := Salvage(path, func(*blob.Record) { count++ })
		if _, ok := SalvageSequence(path); !whole || !ok || count < 4 {
			t.Errorf("format %d: %d records, whole is %t, and the sequence was read: %t", version, count, whole, ok)
		}
	}
	if Salvage(filepath.Join(t.TempDir(), "none"), nil) {
		t.Error("a missing file is whole")
	}
}

func TestABadByteCostsAtMostItsPage(t *testing.T) {
	const count = 300
	path := filepath.Join(t.TempDir(), "index.db")
	x, err := Open(path, nil)
	testkit.Must(t, err)
	testkit.Must(t, x.CreateCatalog())
	// Every record is written twice, so that free pages hold outdated ones. The catalog's differ too.
	want := map[blob.Hash]*blob.Record{}
	for round := range int64(2) {
		testkit.Must(t, x.Write(func(t Tables) (_ bool, err error) {
			for i := range count {
				r := &blob.Record{Hash: sha256.Sum256(fmt.Append(nil, i)), Stored: round, Files: []blob.File{{Size: 1}}, MediaType: "application/octet-stream"}
				other := *r
				other.Stored = 9
				err = errors.Join(err, t.Table(TableBlobs).Put(r.Hash[:], EncodeRecord(r)), t.Catalog().Table(TableBlobs).Put(r.Hash[:], EncodeRecord(&other)))
				want[r.Hash] = r
			}
			return true, errors.Join(err, t.PutTotals(Totals{Sequence: 7}))
		}))
	}
	testkit.Must(t, x.Close())
	if sequence, ok := SalvageSequence(path); sequence != 7 || !ok || !Salvage(path, func(*blob.Record) {}) {
		t.Fatalf("the sequence is %d (%t), or the file is not whole", sequence, ok)
	}
	good, err := os.ReadFile(path)
	testkit.Must(t, err)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	testkit.Must(t, err)
	defer file.Close()

	size, random := os.Getpagesize(), rand.New(rand.NewPCG(1, 2))
	used := len(bytes.TrimRight(good, "\x00"))/size + 1
	perPage := size / 80
	for range 2000 {
		// Most flips hit a page's header or its first elements, where they do the most harm. A bad meta
		// page is left out, since the other one rightly gives older records.
		offset := (2+random.IntN(used-2))*size + random.IntN([]int{16, 80, 400, size}[random.IntN(4)])
		flipped := good[offset] ^ []byte{1 << random.IntN(8), byte(1 + random.IntN(255))}[random.IntN(2)]
		_, err := file.WriteAt([]byte{flipped}, int64(offset))
		testkit.Must(t, err)
		var previous blob.Hash
		lost := count
		whole := Salvage(path, func(r *blob.Record) {
			if !SameRecord(r, want[r.Hash]) || bytes.Compare(r.Hash[:], previous[:]) <= 0 {
				t.Fatalf("with byte %d as %#x, got the wrong record %+v", offset, flipped, r)
			}
			previous, lost = r.Hash, lost-1
		})
		inRecord := offset%size > size/4
		if lost > perPage || inRecord && lost > 1 || whole && lost > 0 {
			t.Errorf("with byte %d of page %d as %#x, %d records are lost, and whole is %t", offset%size, offset/size, flipped, lost, whole)
		}
		if sequence, ok := SalvageSequence(path); ok && sequence != 7 {
			t.Errorf("with byte %d as %#x, the sequence is %d", offset, flipped, sequence)
		}
		_, err = file.WriteAt(good[offset:offset+1], int64(offset))
		testkit.Must(t, err)
	}
}
