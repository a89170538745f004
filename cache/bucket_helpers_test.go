package cache

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/cluster"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/s3"
	"github.com/drupe-cache/drupe/internal/test/gateway"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// Where a bucket has what is not a blob.
const (
	formatKey      = ".drupe/format"
	identityPrefix = ".drupe/id/"
	metadataPrefix = ".drupe/claims/"
	journalPrefix  = ".drupe/journal/"
	blocksPrefix   = ".drupe/blocks/"
)

// testCluster is a real bucket, and the clock that its nodes share.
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
	return &testCluster{server, t, testkit.NewClock(), gateway.Open(t, server.URL, 0)}
}

// node follows the journal and cleans up only when it is told to, unless its options say otherwise.
type node struct {
	*rig
	tap *gateway.Tap
}

func (c *testCluster) join(options Options) *node {
	c.t.Helper()
	n := &node{tap: c.Tap()}
	if options.Path == "" {
		options.Path = c.t.TempDir()
	}
	options.Bucket, options.Now, options.removalPause = gateway.Open(c.t, n.tap.URL, 0), c.clock.Now, time.Millisecond
	options.CleanupInterval, options.throttledWait = time.Hour, time.Minute
	if options.pollInterval == 0 {
		options.pollInterval = time.Hour
	}
	n.rig = &rig{t: c.t, options: options, clock: c.clock}
	n.open()
	c.t.Cleanup(func() { must(c.t, n.Close()) })
	return n.settle()
}

func (n *node) cluster() *cluster.Node { return n.backend.(*bucketBackend).node }

func (n *node) do(work *cluster.Worker) *node {
	n.t.Helper()
	must(n.t, work.Trigger().Wait(context.Background()))
	return n
}

func (n *node) follow() *node { return n.do(n.cluster().FollowWorker) }

// trim does three steps, which is enough for every test's blobs.
func (n *node) trim() *node {
	return n.do(n.cluster().TrimWorker).do(n.cluster().TrimWorker).do(n.cluster().TrimWorker)
}

func (n *node) settle() *node { return n.follow().do(n.cluster().ScanWorker).trim() }

// read is what a client's GET comes to: the local copy, or else the bucket's.
func (n *node) read(data []byte) ([]byte, Info, error) {
	if opened, err := n.Get(hashOf(data)); err == nil {
		defer opened.File.Close()
		got, err := io.ReadAll(opened.File)
		return got, opened.Info, err
	}
	object, err := n.Locate(context.Background(), hashOf(data))
	if err != nil {
		return nil, Info{}, err
	}
	body, err := object.Open(context.Background(), 0, object.Size)
	if err != nil {
		return nil, Info{}, err
	}
	defer body.Close()
	w, err := n.Create()
	must(n.t, err)
	defer w.Close()
	got, err := io.ReadAll(io.TeeReader(body, w))
	_ = w.CommitCopy(object)
	return got, object.Describe(got), err
}

func (n *node) mustServe(data []byte) Info {
	n.t.Helper()
	got, info, err := n.read(data)
	if err != nil || !bytes.Equal(got, data) {
		n.t.Fatalf("read %d bytes of %d: %v", len(got), len(data), err)
	}
	return info
}

func (n *node) mustNotServe(data []byte) {
	n.t.Helper()
	n.mustLack(data)
	_, _, err := n.read(data)
	wantErr(n.t, err, ErrNotFound)
}

// lists checks the catalog, from its oldest blob.
func (n *node) lists(q Query, oldestFirst ...[]byte) *node {
	n.t.Helper()
	var want []Hash
	for _, data := range oldestFirst {
		want = append(want, hashOf(data))
	}
	if got := n.listed(q); !slices.Equal(got, want) {
		n.t.Fatalf("the list is %.6s, want %.6s", got, want)
	}
	must(n.t, n.index.Load().View(index.Tables.AuditWithCatalog))
	return n
}

// requestsFor counts what a node asks of the bucket while it works.
func (n *node) requestsFor(work func()) s3.Requests {
	before := n.options.Bucket.Requests()
	work()
	after := n.options.Bucket.Requests()
	return s3.Requests{List: after.List - before.List, Get: after.Get - before.Get, Put: after.Put - before.Put, Delete: after.Delete - before.Delete}
}

func (c *testCluster) write(key string, data []byte) {
	c.t.Helper()
	must(c.t, c.direct.Write(context.Background(), key, data))
}

func keyOf(data []byte, name blob.Suffix) string { return blob.Path(hashOf(data), name) }

func (c *testCluster) hasObjects(keys ...string) {
	c.t.Helper()
	if got := c.Blobs(); !slices.Equal(got, slices.Sorted(slices.Values(keys))) {
		c.t.Fatalf("the bucket has %q, want %q", got, keys)
	}
}

func (c *testCluster) hasMetadata(count int) {
	c.t.Helper()
	if got := c.Keys(metadataPrefix); len(got) != count {
		c.t.Fatalf("the bucket has the metadata %q, want %d", got, count)
	}
}

func refuse(w http.ResponseWriter) { http.Error(w, "refused by the test", http.StatusForbidden) }

func equal[T comparable](t testingT, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

func (c *testCluster) expiring(owner Owner, in time.Duration) *Claim {
	return &Claim{Owner: owner, Expires: c.clock.Now().Add(in)}
}
