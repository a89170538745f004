package boltfile

import (
	"errors"
	"math/rand/v2"
	"sync"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestLoopThatAppearsInAnOpenFileEndsEveryUseOfIt(t *testing.T) {
	flat := func(tx *bolt.Tx) *bolt.Bucket { return tx.Bucket([]byte("flat")) }
	for name, use := range map[string]func(*File) error{
		"a search, which recurses": func(f *File) error {
			return f.View(func(tx *bolt.Tx) error { flat(tx).Get([]byte("0")); return nil })
		},
		"a cursor, which loops": func(f *File) error {
			return f.View(func(tx *bolt.Tx) error { flat(tx).Cursor().First(); return nil })
		},
		"a write": func(f *File) error {
			return f.Write(func(tx *bolt.Tx) (bool, error) { return true, flat(tx).Put([]byte("0"), nil) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			f, _ := openEmpty(t)
			churn(t, f, rand.New(rand.NewPCG(3, 3)), 300, 0)
			var m meta
			testkit.Must(t, f.View(func(tx *bolt.Tx) error { m = metaOf(flat(tx)); return nil }))
			_, err := f.file.WriteAt(native.AppendUint64(nil, m.root), int64(m.root*m.pageSize+headerSize+8))
			testkit.Must(t, err)
			var users sync.WaitGroup
			for range 4 {
				users.Go(func() {
					if err := use(f); !errors.Is(err, ErrDamaged) {
						t.Errorf("got %v", err)
					}
				})
			}
			users.Wait()
		})
	}
}
