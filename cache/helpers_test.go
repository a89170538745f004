package cache

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/tiers"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	alice = Owner{1}
	bob   = Owner{2}
	must  = testkit.Must
)

type testingT interface {
	testkit.Fataler
	Fatalf(format string, args ...any)
	Cleanup(func())
}

// rig is a store on a real folder, with a clock that the test moves.
type rig struct {
	*Store
	t       testingT
	options Options
	clock   *testkit.Clock
}

func newRig(t testing.TB, options Options) *rig {
	if options.Path == "" {
		options.Path = t.TempDir()
	}
	return openRig(t, options)
}

func openRig(t testingT, options Options) *rig {
	r := &rig{t: t, options: options, clock: testkit.NewClock()}
	r.options.Now = r.clock.Now
	r.open()
	t.Cleanup(func() { must(t, r.Close()) })
	return r
}

func (r *rig) open() {
	r.t.Helper()
	store, err := Open(r.options)
	must(r.t, err)
	r.Store = store
	deadline := time.Now().Add(10 * time.Minute)
	for x := r.index.Load(); !x.Verified.Load() || !x.IsReady() || x != r.index.Load(); x = r.index.Load() {
		if time.Sleep(time.Millisecond); time.Now().After(deadline) {
			r.t.Fatalf("the index was never ready")
		}
	}
}

// restart runs whileStopped, if given, between closing and opening.
func (r *rig) restart(whileStopped ...func()) {
	r.t.Helper()
	must(r.t, r.Close())
	for _, do := range whileStopped {
		do()
	}
	r.open()
}

func blobData(name string, size int) []byte { return testkit.Bytes(name, size) }

func hashOf(data []byte) Hash { return sha256.Sum256(data) }

func (r *rig) tryPut(data []byte, declaredType string, claim *Claim) (Info, bool, error) {
	w, err := r.Create()
	if err != nil {
		return Info{}, false, err
	}
	defer w.Close()
	if _, err := w.Write(data); err != nil {
		return Info{}, false, err
	}
	return w.Commit(hashOf(data), declaredType, claim)
}

func (r *rig) put(data []byte, claim *Claim) Info {
	r.t.Helper()
	info, _, err := r.tryPut(data, "", claim)
	must(r.t, err)
	return info
}

func by(owner Owner) *Claim { return &Claim{Owner: owner} }

func (r *rig) expiring(owner Owner, in time.Duration) *Claim {
	return &Claim{Owner: owner, Expires: r.clock.Now().Add(in)}
}

func (r *rig) mustHold(data []byte) Info {
	r.t.Helper()
	b, err := r.Get(hashOf(data))
	must(r.t, err)
	defer b.File.Close()
	got, err := io.ReadAll(b.File)
	if err != nil || !bytes.Equal(got, data) || b.Size != int64(len(data)) {
		r.t.Fatalf("read %d bytes of a blob of %d, said to have %d: %v", len(got), len(data), b.Size, err)
	}
	for range 2 + tiers.ReadsToPromote { // by way of every tier
		loan, err := r.Borrow(hashOf(data))
		must(r.t, err)
		if loan.Info != b.Info || !bytes.Equal(contentsOf(r.t, loan), data) {
			r.t.Fatalf("borrowed other bytes, or %+v for %+v", loan.Info, b.Info)
		}
		loan.Return()
	}
	return b.Info
}

func contentsOf(t testingT, loan *Loan) []byte {
	if loan.File == nil {
		return loan.Bytes
	}
	data := make([]byte, loan.Size)
	_, err := loan.File.ReadAt(data, 0)
	must(t, err)
	return data
}

func (r *rig) mustLack(data []byte) {
	r.t.Helper()
	if _, err := r.Get(hashOf(data)); !errors.Is(err, ErrNotFound) {
		r.t.Fatalf("Get gave %v, want ErrNotFound", err)
	}
	_, err := r.Borrow(hashOf(data))
	wantErr(r.t, err, ErrNotFound)
}

// listed returns the hashes that a query selects, oldest first.
func (r *rig) listed(q Query) []Hash {
	r.t.Helper()
	q.Limit = 1 << 20
	page, _, err := r.List(q)
	must(r.t, err)
	var hashes []Hash
	for _, info := range slices.Backward(page) {
		hashes = append(hashes, info.Hash)
	}
	return hashes
}

// expect checks that exactly these blobs are held, in this order from the
// oldest, and that the folder, the totals and the index all agree.
func (r *rig) expect(oldestFirst ...[]byte) {
	r.t.Helper()
	var hashes []Hash
	var want Usage
	for _, data := range oldestFirst {
		r.mustHold(data)
		hashes = append(hashes, hashOf(data))
		want.Bytes += int64(len(data))
		want.Files++
	}
	if got := r.listed(Query{}); !slices.Equal(got, hashes) {
		r.t.Fatalf("the order is %.6s, want %.6s", got, hashes)
	}
	if onDisk := r.expectConsistent(); onDisk != want {
		r.t.Fatalf("the folder has %+v, want %+v", onDisk, want)
	}
}

func (r *rig) expectConsistent() (onDisk Usage) {
	r.t.Helper()
	var files map[string]int64
	var counted Usage
	must(r.t, r.update(func(b *batch) error { // in a batch, so that no cleanup is halfway
		files, counted = testkit.Files(r.t, r.options.Path), b.totals.All()
		return nil
	}))
	for path, size := range files {
		if !strings.HasPrefix(path, quarantineDir+"/") {
			onDisk.Bytes += size
			onDisk.Files++
		}
	}
	if counted != onDisk {
		r.t.Fatalf("the store counts %+v, and the folder has %+v", counted, onDisk)
	}
	must(r.t, r.index.Load().View(index.Tables.Audit))
	return onDisk
}

func wantErr(t testingT, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

// awaitMaintenance returns once the scans and cleanups that have been requested are over, and those
// that they have requested. The goroutine takes a request to compact its log only in between.
func (r *rig) awaitMaintenance() {
	for range 3 {
		for len(r.scanWanted) > 0 {
			time.Sleep(50 * time.Microsecond)
		}
		for range 3 { // the channel holds one, and may have held one
			r.records.Due <- struct{}{}
		}
	}
}

// logTo makes a rig's later starts log to the returned buffer.
func (r *rig) logTo() *testkit.Buffer {
	log := &testkit.Buffer{}
	r.options.Log = zerolog.New(log).Level(zerolog.InfoLevel)
	return log
}

// watchSyncs returns a store, and a way to have a function called in place of each fsync.
func watchSyncs(t *testing.T, options Options) (*rig, func(func(isTemp bool, name string) error)) {
	var watcher atomic.Pointer[func(bool, string) error]
	var inTurn sync.Mutex
	options.fsync = func(f *os.File) error {
		inTurn.Lock()
		defer inTurn.Unlock()
		if watch := watcher.Load(); watch != nil && *watch != nil {
			return (*watch)(strings.Contains(f.Name(), disk.TempDir), filepath.Clean(f.Name()))
		}
		return nil
	}
	return newRig(t, options), func(watch func(bool, string) error) { watcher.Store(&watch) }
}
