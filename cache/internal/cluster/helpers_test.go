package cluster

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/media"
	"github.com/drupe-cache/drupe/internal/s3"
	"github.com/drupe-cache/drupe/internal/test/gateway"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// These tests run nodes on a real S3 server and a real index, with no blob files. Those that
// are about a node's local copies too need a whole store, and are in package cache.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	alice = blob.Owner{1}
	bob   = blob.Owner{2}
	must  = testkit.Must
)

// catalogStore is a Store that has a catalog and nothing else.
type catalogStore struct{ index *index.Index }

func (s catalogStore) Index() *index.Index                      { return s.index }
func (s catalogStore) View(read func(index.Tables) error) error { return s.index.View(read) }
func (catalogStore) Blocked(blob.Hash) bool                     { return false }
func (catalogStore) LiftLocal(DenyEntry) error                  { return nil }
func (catalogStore) RoomBytes() int64                           { return 0 }
func (catalogStore) RecountRooms(context.Context) error         { return nil }
func (catalogStore) CountRooms(context.Context) (bool, error)   { return true, nil }
func (catalogStore) CatalogComplete() error                     { return nil }

func (s catalogStore) Update(apply func(Tx) error) (err error) {
	failure := s.index.Write(func(t index.Tables) (bool, error) {
		tx := &catalogTx{Tables: t, index: s.index}
		err = apply(tx)
		return tx.dirty, tx.failure
	})
	return errors.Join(failure, err)
}

type catalogTx struct {
	index.Tables
	index   *index.Index
	dirty   bool
	failure error
}

func (tx *catalogTx) Index() *index.Index                 { return tx.index }
func (tx *catalogTx) MarkDirty(err error)                 { tx.dirty, tx.failure = true, errors.Join(tx.failure, err) }
func (*catalogTx) CatalogChanged(_, _ *blob.Record) error { return nil }
func (*catalogTx) DropCopy(blob.Hash) error               { return nil }

// testCluster is a real bucket, and the clock of all its nodes.
type testCluster struct {
	*gateway.Server
	t     *testing.T
	clock *testkit.Clock
	// direct is another program's way to the bucket.
	direct *s3.Bucket
}

func newCluster(t *testing.T) *testCluster {
	t.Parallel()
	server := gateway.Start(t)
	return &testCluster{Server: server, t: t, clock: testkit.NewClock(), direct: gateway.Open(t, server.URL, 0)}
}

// node follows the journal and cleans up only when it is told to.
type node struct {
	*Node
	t    *testing.T
	tap  *gateway.Tap
	stop func()
}

func (c *testCluster) join() *node {
	c.t.Helper()
	x, err := index.Open(filepath.Join(c.t.TempDir(), "index.db"), nil)
	must(c.t, err)
	c.t.Cleanup(func() { must(c.t, x.Close()) })
	must(c.t, x.CreateCatalog())
	n := &node{t: c.t, tap: c.Tap()}
	n.Node = NewNode(catalogStore{x}, Options{
		Bucket: gateway.Open(c.t, n.tap.URL, 0), Now: c.clock.Now,
		CleanupInterval: time.Hour, PollInterval: time.Hour, RemovalPause: time.Millisecond,
	})
	ctx, cancel := context.WithCancel(c.t.Context())
	n.stop = func() { cancel(); n.Wait() }
	c.t.Cleanup(n.stop)
	must(c.t, n.Start(ctx))
	// Three steps of trimming are enough for every test's blobs.
	return n.run(n.FollowWorker, n.ScanWorker, n.TrimWorker, n.TrimWorker, n.TrimWorker)
}

func (n *node) run(workers ...*Worker) *node {
	n.t.Helper()
	for _, w := range workers {
		must(n.t, w.Trigger().Wait(n.t.Context()))
	}
	return n
}

func (n *node) follow() *node { return n.run(n.FollowWorker) }

func hashOf(data []byte) blob.Hash { return sha256.Sum256(data) }

func keyOf(data []byte) string { return blob.Path(hashOf(data), ".bin") }

func by(owner blob.Owner) *blob.Claim { return &blob.Claim{Owner: owner} }

func (c *testCluster) expiring(owner blob.Owner, in time.Duration) *blob.Claim {
	return &blob.Claim{Owner: owner, Expires: c.clock.Now().Add(in)}
}

func (n *node) tryUpload(data []byte, claim *blob.Claim) (blob.Info, bool, error) {
	in := &blob.Incoming{Hash: hashOf(data), Size: int64(len(data)), MediaType: media.ChooseType("", data), TypeIsGuess: true, Claim: claim}
	return n.Put(n.t.Context(), in, bytes.NewReader(data), true)
}

func (n *node) upload(data []byte, claim *blob.Claim) {
	n.t.Helper()
	_, _, err := n.tryUpload(data, claim)
	must(n.t, err)
}

func (n *node) release(h blob.Hash, owner blob.Owner) error {
	return n.Release(n.t.Context(), h, owner)
}

func (n *node) remove(h blob.Hash) error { return n.Remove(n.t.Context(), h) }

func (n *node) mustServe(data []byte) {
	n.t.Helper()
	found, err := n.Locate(n.t.Context(), hashOf(data))
	must(n.t, err)
	body, err := n.Open(n.t.Context(), found.Hash, found.Files[0], 0, found.Files[0].Size)
	must(n.t, err)
	defer body.Close()
	if got, err := io.ReadAll(body); err != nil || !bytes.Equal(got, data) {
		n.t.Fatalf("read %d bytes of %d: %v", len(got), len(data), err)
	}
}

// listed returns the visible blobs in the catalog, oldest first: an owner's, or with nil all.
func (n *node) listed(owner *blob.Owner) (hashes []blob.Hash) {
	n.t.Helper()
	must(n.t, n.ViewWhenComplete(n.t.Context(), func(t index.Tables) error {
		list := index.NewListIterator(t, owner, index.Position{Time: math.MaxInt64})
		for table, at := list.Next(); table != ""; table, at = list.Next() {
			if r, err := t.RecordAt(table, at); err != nil {
				return err
			} else if n.isVisible(r) {
				hashes = append(hashes, r.Hash)
			}
		}
		return nil
	}))
	slices.Reverse(hashes)
	return hashes
}

// lists checks that the catalog has exactly these blobs, and is sound.
func (n *node) lists(oldestFirst ...[]byte) {
	n.t.Helper()
	if got := n.listed(nil); !slices.EqualFunc(got, oldestFirst, func(h blob.Hash, data []byte) bool { return h == hashOf(data) }) {
		n.t.Fatalf("the list is %.6s, want %.12q", got, oldestFirst)
	}
	must(n.t, n.store.View(index.Tables.AuditWithCatalog))
}

func (c *testCluster) write(key string, data []byte) {
	c.t.Helper()
	must(c.t, c.direct.Write(c.t.Context(), key, data))
}

func (c *testCluster) hasObjects(keys ...string) {
	c.t.Helper()
	equal(c.t, fmt.Sprint(c.Blobs()), fmt.Sprint(slices.Sorted(slices.Values(keys))))
}

func (c *testCluster) hasMetadata(count int) {
	c.t.Helper()
	equal(c.t, len(c.Keys(metadataPrefix)), count)
}

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}
