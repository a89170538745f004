package index

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestAuditFindsALoopThatCameAfterTheStart(t *testing.T) {
	path := filepath.Join(t.TempDir(), "index.db")
	x, err := Open(path, nil)
	testkit.Must(t, err)
	defer x.Close()
	testkit.Must(t, x.Write(func(t Tables) (_ bool, err error) {
		for i := range 1000 {
			err = errors.Join(err, t.Replace(nil, &blob.Record{Hash: sha256.Sum256(fmt.Append(nil, i)), Files: []blob.File{{Size: 1}}}))
		}
		return true, err
	}))
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	testkit.Must(t, err)
	defer file.Close()
	err = x.View(func(tables Tables) error {
		const firstChild = 24 // where a branch page has the id of its first child
		root := uint64(tables.Table(TableBlobs).Root())
		_, err := file.WriteAt(binary.NativeEndian.AppendUint64(nil, root), int64(root)*int64(os.Getpagesize())+firstChild)
		testkit.Must(t, err)
		return tables.Audit()
	})
	if !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}
