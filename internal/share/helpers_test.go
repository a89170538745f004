package share

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/shareformat"
	"github.com/drupe-cache/drupe/internal/test/gateway"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	must    = testkit.Must
	alice   = cache.Owner(testkit.Key("alice").Bytes())
	content = testkit.Bytes("content", 1000)
)

// site is a folder, or a bucket, that nodes come to and go from.
type site struct {
	t     *testing.T
	clock *testkit.Clock
	// dir has .drupe, and tap is nil unless it is a bucket's.
	dir    string
	tap    *gateway.Tap
	limits cache.Options
}

// node is one running Store on a site.
type node struct {
	*Store
	*site
	stop func()
}

func inFolder(t *testing.T) *site { return &site{t: t, clock: testkit.NewClock(), dir: t.TempDir()} }

func inBucket(t *testing.T) *site {
	server := gateway.Start(t)
	return &site{t: t, clock: testkit.NewClock(), dir: server.Dir, tap: server.Tap()}
}

func inBoth(t *testing.T, test func(*testing.T, *site)) {
	t.Run("folder", func(t *testing.T) { test(t, inFolder(t)) })
	t.Run("bucket", func(t *testing.T) { test(t, inBucket(t)) })
}

// open gives a node that sweeps only at its start, and when it is told to.
func (s *site) open(options Options) (*node, error) {
	storing := s.limits
	if storing.Path, storing.Now = s.dir, s.clock.Now; s.tap != nil {
		storing.Path, storing.Bucket = s.t.TempDir(), gateway.Open(s.t, s.tap.URL, 0)
		storing.MaxBytes, storing.MaxBucketBytes = 0, storing.MaxBytes
	}
	blobs, err := cache.Open(storing)
	must(s.t, err)
	s.t.Cleanup(func() { _ = blobs.Close() })
	options.Bucket, options.Now, options.SweepInterval = storing.Bucket, s.clock.Now, time.Hour
	store, err := Open(s.t.Context(), blobs, options)
	if err != nil {
		return nil, err
	}
	if !options.Disabled {
		store.Close()
		must(s.t, store.scanSince(s.t.Context(), time.Time{})) // which a start waits for only so long
	}
	testkit.Eventually(s.t, "the bucket is listed", func() bool { return s.tap == nil || blobs.BucketStats().Complete })
	s.t.Cleanup(store.Close)
	return &node{store, s, func() { store.Close(); must(s.t, blobs.Close()) }}, nil
}

func (s *site) start() *node {
	n, err := s.open(Options{})
	must(s.t, err)
	return n
}

// beside returns another node of a bucket, or the one node of a folder.
func (n *node) beside() *node {
	if n.tap == nil {
		return n
	}
	return n.start()
}

func (s *site) holds(folder string, want int) {
	s.t.Helper()
	if entries, _ := os.ReadDir(filepath.Join(s.dir, ".drupe", folder)); len(entries) != want {
		s.t.Fatalf("%s has %v, want %d", folder, entries, want)
	}
}

type link struct {
	Terms
	maker ManagerCredentials
}

func newLink(downloads int) link {
	receipt := shareformat.NewSecret()
	return link{Terms{
		ID: shareformat.IDOf(receipt), Maker: cache.Claim{Owner: alice}, Lifetime: time.Hour, Downloads: downloads,
		Access: shareformat.NewSecret(), Proof: shareformat.NewSecret(),
	}, ManagerCredentials{Receipt: receipt}}
}

func (l link) reader() ReaderCredentials {
	return ReaderCredentials{l.Access, l.Proof, shareformat.NewSecret()}
}

func (l link) guesser() ReaderCredentials {
	return ReaderCredentials{Access: l.Access, Ticket: shareformat.NewSecret()}
}

func (n *node) written(data []byte) *cache.Writer {
	writer, err := n.blobs.Create()
	must(n.t, err)
	n.t.Cleanup(func() { _ = writer.Close() })
	_, err = writer.Write(data)
	must(n.t, err)
	return writer
}

func (n *node) create(l link, data []byte) error {
	_, err := n.Create(n.t.Context(), l.Terms, n.written(data))
	return err
}

func (n *node) share(downloads int) link {
	n.t.Helper()
	l := newLink(downloads)
	must(n.t, n.create(l, content))
	return l
}

func (n *node) claim(l link, r ReaderCredentials) error {
	_, err := n.Claim(n.t.Context(), l.ID, r)
	return err
}

func (n *node) wins(l link) ReaderCredentials {
	n.t.Helper()
	r := l.reader()
	must(n.t, n.claim(l, r))
	return r
}

func (n *node) openFrom(l link, r ReaderCredentials, start int64) (io.ReadCloser, error) {
	d, err := n.Download(n.t.Context(), l.ID, r.Ticket)
	if err != nil {
		return nil, err
	}
	return d.Open(start, d.Size-start)
}

func (n *node) fetch(l link, r ReaderCredentials, start int64) error {
	body, err := n.openFrom(l, r, start)
	if err != nil {
		return err
	}
	defer body.Close()
	got, err := io.ReadAll(body)
	if err == nil && !bytes.Equal(got, content[start:]) {
		n.t.Fatalf("got %d other bytes", len(got))
	}
	return err
}

func (n *node) is(l link, want shareformat.State, opened int) shareformat.Status {
	n.t.Helper()
	status, err := n.Inspect(n.t.Context(), l.ID, l.maker)
	if must(n.t, err); status.State != want || len(status.Opened) != opened {
		n.t.Fatalf("got %+v, want %s and opened %d times", status, want, opened)
	}
	return status
}

func (n *node) after(wait time.Duration) {
	n.t.Helper()
	n.clock.Advance(wait)
	must(n.t, n.sweep(n.t.Context()))
}

func (n *node) sweepsFully() {
	n.t.Helper()
	_, err := n.fullSweep(n.t.Context())
	must(n.t, err)
}

func (n *node) counts(shares int64) {
	n.t.Helper()
	if got := n.blobs.Stats().Rooms; got != (cache.Usage{Bytes: shares * int64(len(content)), Files: shares}) {
		n.t.Fatalf("%+v is counted, want %d shares", got, shares)
	}
}

func wantErr(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}
