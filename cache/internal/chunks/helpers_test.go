package chunks

import (
	"crypto/sha256"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// These tests are of the table's own accounts. Those of uploads that become blobs, with
// claims and quotas, need a whole store and are in package cache.

var (
	alice = blob.Owner{1}
	bob   = blob.Owner{2}
	must  = testkit.Must
)

// folderStore moves each whole upload to a file that is named by its hash.
type folderStore struct {
	Store
	root *disk.Root
}

func (folderStore) CheckSize(int64) error { return nil }

func (s folderStore) Commit(whole Assembled, _ blob.Claim) (blob.Info, bool, error) {
	return blob.Info{Hash: whole.Hash, Size: whole.Size}, true, s.root.Rename(whole.Path, whole.Hash.String())
}

// rig is a table on a real folder, with a clock that the test moves.
type rig struct {
	*Table
	t     *testing.T
	clock *testkit.Clock
}

func newRig(t *testing.T, options Options) *rig {
	root, err := disk.OpenRoot(t.TempDir(), 0, (*os.File).Sync)
	must(t, err)
	t.Cleanup(func() { must(t, root.Close()) })
	must(t, root.Mkdir(disk.StateDir, 0o755))
	r := &rig{t: t, clock: testkit.NewClock()}
	options.Now = r.clock.Now
	r.Table, err = Open(root, folderStore{root: root}, options)
	must(t, err)
	return r
}

// restart reads the table from its folder again, after running whileStopped, if given.
func (r *rig) restart(whileStopped ...func()) {
	r.t.Helper()
	for _, do := range whileStopped {
		do()
	}
	table, err := Open(r.root, r.store, r.options)
	must(r.t, err)
	r.Table = table
}

func chunkOf(data []byte, sender blob.Owner) Chunk {
	return Chunk{Sender: sender, Hash: sha256.Sum256(data), Size: int64(len(data)), Claim: blob.Claim{Owner: sender}}
}

func (r *rig) trySend(c Chunk, offset int, part []byte) error {
	c.Offset = int64(offset)
	w, err := r.NewWriter(c)
	if err != nil {
		return err
	}
	defer w.Close()
	if _, err := w.Write(part); err != nil {
		return err
	}
	_, err = w.Commit()
	return err
}

func (r *rig) send(sender blob.Owner, data []byte, start, end int) {
	r.t.Helper()
	must(r.t, r.trySend(chunkOf(data, sender), start, data[start:end]))
}

func (r *rig) partFiles() []string {
	names, err := filepath.Glob(filepath.Join(r.root.Name(), Dir, "*"+Extension))
	must(r.t, err)
	return names
}

func wantErr(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}
