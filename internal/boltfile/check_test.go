package boltfile

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// churn makes seeded changes to a top-level bucket, a nested one and an inline one. Its keys are
// long, so that the trees have three levels.
func churn(t *testing.T, f *File, random *rand.Rand, changes int, deletes float64) {
	testkit.Must(t, f.Write(func(tx *bolt.Tx) (bool, error) {
		flat, _ := tx.CreateBucketIfNotExists([]byte("flat"))
		outer, _ := tx.CreateBucketIfNotExists([]byte("outer"))
		nested, _ := outer.CreateBucketIfNotExists([]byte("nested"))
		_, err := tx.CreateBucketIfNotExists([]byte("inline"))
		for range changes {
			key := fmt.Appendf(nil, "%0400d", random.IntN(600))
			if b := []*bolt.Bucket{flat, nested}[random.IntN(2)]; random.Float64() < deletes {
				err = errors.Join(err, b.Delete(key))
			} else {
				err = errors.Join(err, b.Put(key, make([]byte, 1<<random.IntN(14))))
			}
		}
		return true, err
	}))
}

func openEmpty(t *testing.T) (*File, string) {
	path := filepath.Join(t.TempDir(), "file.db")
	f, err := Open(path, Layout{Create: func(*bolt.Tx) error { return nil }})
	testkit.Must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f, path
}

func TestWhateverBboltWritesIsWhole(t *testing.T) {
	f, path := openEmpty(t)
	random := rand.New(rand.NewPCG(1, 1))
	for round := range 40 {
		churn(t, f, random, 400, []float64{0.2, 1}[round/20])
		testkit.Must(t, errors.Join(checkPages(f.file, 0), checkPages(f.file, readWholeUpTo), f.View(func(tx *bolt.Tx) error {
			return CheckTrees(tx.Cursor().Bucket(), "")
		})))
		var got, want []string
		whole := Salvage{"flat", func(_, _ []byte) bool { return true }, "outer"}.Read(path, func(key, _ []byte) { got = append(got, string(key)) })
		testkit.Must(t, f.View(func(tx *bolt.Tx) error {
			return tx.Bucket([]byte("flat")).ForEach(func(key, _ []byte) error { want = append(want, string(key)); return nil })
		}))
		if !whole || !slices.Equal(got, want) {
			t.Fatalf("round %d: salvaged %d of %d keys, and whole is %t", round, len(got), len(want), whole)
		}
	}
}

func TestOpenRefusesWhatBboltWouldNotSurvive(t *testing.T) {
	f, path := openEmpty(t)
	random := rand.New(rand.NewPCG(2, 2))
	churn(t, f, random, 1500, 0)
	churn(t, f, random, 50, 0.5)
	var flat, nested uint64
	testkit.Must(t, f.View(func(tx *bolt.Tx) error {
		flat, nested = uint64(tx.Bucket([]byte("flat")).Root()), uint64(tx.Bucket([]byte("outer")).Bucket([]byte("nested")).Root())
		return nil
	}))
	m, _, err := newestMeta(f.file)
	testkit.Must(t, errors.Join(err, f.Close()))
	good, err := os.ReadFile(path)
	testkit.Must(t, err)

	var contents []byte
	at := func(id uint64) page { return contents[id*m.pageSize:] }
	pointer := func(id uint64, i int) []byte { return at(id)[headerSize+i*elementSize+8:] }
	child := func(id uint64, i int) uint64 { return native.Uint64(pointer(id, i)) }
	for name, damage := range map[string]func(){
		"a page is its own child":    func() { native.PutUint64(pointer(flat, 0), flat) },
		"a loop of two pages":        func() { native.PutUint64(pointer(child(flat, 1), 1), flat) },
		"a loop in a nested bucket":  func() { native.PutUint64(pointer(nested, 1), nested) },
		"a level is left out":        func() { native.PutUint64(pointer(flat, 0), child(child(flat, 0), 0)) },
		"a page past the end":        func() { native.PutUint64(pointer(child(flat, 1), 1), m.end) },
		"a page that runs on":        func() { native.PutUint32(at(flat)[12:], 1<<31) },
		"a branch with no children":  func() { native.PutUint16(at(flat)[10:], 0) },
		"a free page that is in use": func() { native.PutUint64(at(m.freelist)[headerSize:], child(child(flat, 1), 1)) },
		"a freelist of endless count": func() {
			native.PutUint16(at(m.freelist)[10:], longFreelist)
			native.PutUint64(at(m.freelist)[headerSize:], 1<<40)
		},
		"an inline branch": func() {
			elements, _ := at(m.root).elements(leafPage)
			_, inline := elements[1].bucket()
			native.PutUint16(inline[8:], branchPage)
		},
	} {
		contents = slices.Clone(good)
		damage()
		testkit.Must(t, os.WriteFile(path, contents, 0o600))
		file, err := os.Open(path)
		testkit.Must(t, err)
		asLarge := checkPages(file, 0)
		testkit.Must(t, file.Close())
		_, err = Open(path, Layout{Check: func(*bolt.Tx) (bool, error) { return false, nil }})
		if !errors.Is(err, ErrDamaged) || !errors.Is(asLarge, ErrDamaged) {
			t.Fatalf("%s: got %v, and as a large file %v", name, err, asLarge)
		}
	}
}
