package boltfile

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// This also shows that the locks which releaseReadLocks names are still those that bbolt holds.
func TestNothingHangsOnceTheFirstPagesAreGone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file.db")
	f, err := Open(path, Layout{Create: func(*bolt.Tx) error { return nil }})
	testkit.Must(t, err)
	read := func(*bolt.Tx) error { return nil }
	err = f.View(func(*bolt.Tx) error {
		_, err := f.file.WriteAt(make([]byte, 2*os.Getpagesize()), 0)
		testkit.Must(t, err)
		return f.View(read)
	})
	write := func(*bolt.Tx) (bool, error) { return true, nil }
	for i, err := range []error{err, f.View(read), f.Write(write), f.Write(write), f.View(read)} {
		if !errors.Is(err, ErrDamaged) {
			t.Errorf("call %d gave %v", i, err)
		}
	}
	testkit.Must(t, f.Close())
}
