package upstream

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	mib   = 1 << 20
	never = time.Hour
	brief = 20 * time.Millisecond
)

var (
	must     = testkit.Must
	parseURL = testkit.URL
	small    = testkit.Sample("photo.jpg")
	large    = testkit.Bytes("large", 3*mib)
	loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}
	lowDisk  = cache.Options{MinFreeBytes: 1 << 62}
)

type handlers = []http.HandlerFunc

// setup is how a test's Fetcher differs from one that waits for ever, and lets hints reach loopback.
type setup struct {
	Options
	store   cache.Options
	servers handlers
	hedge   time.Duration
	// pipes connects the Fetcher to its servers through a pipeNet, as synctest needs.
	// Servers for hints and mirrors must then come from rig.serve.
	pipes bool
}

// rig is a Fetcher under test, with its store's folder, its clock and the operator's
// servers.
type rig struct {
	*Fetcher
	t       *testing.T
	dir     string
	clock   *testkit.Clock
	servers []*origin.Server
	// pipes is nil unless the setup asks for it.
	pipes *pipeNet
	// readers hold what they have read until they close their streams, which Close does not wait for.
	readers sync.WaitGroup
}

func start(t *testing.T, s setup) *rig {
	r := &rig{t: t, dir: t.TempDir(), clock: testkit.NewClock()}
	if s.pipes {
		r.pipes = newPipeNet()
	}
	for _, handler := range s.servers {
		server := r.serve(handler)
		r.servers = append(r.servers, server)
		s.Servers = append(s.Servers, parseURL(t, server.URL))
	}
	if s.Now, s.store.Now, s.store.Path = r.clock.Now, r.clock.Now, r.dir; s.AllowNets == nil {
		s.AllowNets = loopback
	}
	store, err := cache.Open(s.store)
	must(t, err)
	r.Fetcher = New(store, s.Options)
	if s.pipes {
		r.trusted.transport.DialContext, r.guarded.transport.DialContext = r.pipes.dial, r.pipes.dial
	}
	if r.timing = (timing{never, never, never, never, never, time.Millisecond}); s.hedge != 0 {
		r.timing.hedge = s.hedge
	}
	t.Cleanup(func() {
		r.Close()
		r.readers.Wait()
		r.isIdle()
		must(t, store.Close())
	})
	return r
}

// serve runs a server that the Fetcher can reach, until the test ends.
func (r *rig) serve(handler http.HandlerFunc) *origin.Server {
	if r.pipes != nil {
		return origin.StartOn(r.t, r.pipes.listen(), handler)
	}
	return origin.Start(r.t, handler)
}

// isIdle checks that every slot, temp byte and download has been given back.
func (r *rig) isIdle() {
	r.t.Helper()
	for _, p := range []*pool{r.trusted, r.guarded} {
		if !p.requests.Idle() || !p.directRequests.Idle() {
			r.t.Error("slots are still taken")
		}
	}
	if used := r.trusted.temp.Used() + r.guarded.temp.Used() + r.trusted.memory.Used() + r.guarded.memory.Used(); used != 0 || len(r.downloads) != 0 {
		r.t.Errorf("%d temp bytes and %d downloads are left", used, len(r.downloads))
	}
	r.awaitCopies()
	for name := range testkit.Files(r.t, r.dir) {
		if strings.HasPrefix(name, ".drupe") {
			r.t.Errorf("%s is left", name)
		}
	}
}

// awaitCopies waits until the copies that have been answered are in the folder.
func (r *rig) awaitCopies() { _, _ = r.store.Usage() }

func hashOf(data []byte) cache.Hash { return sha256.Sum256(data) }

func requestFor(data []byte, hints ...*origin.Server) Request {
	request := Request{Hash: hashOf(data)}
	for _, server := range hints {
		request.Hints = append(request.Hints, server.URL)
	}
	return request
}

// ctx returns a context that ends after a minute, which turns an endless wait into a
// failure.
func (r *rig) ctx() context.Context {
	ctx, cancel := context.WithTimeout(r.t.Context(), time.Minute)
	r.t.Cleanup(cancel)
	return ctx
}

func (r *rig) fetch(request Request) *Stream {
	r.t.Helper()
	stream, err := r.Fetch(r.ctx(), request)
	must(r.t, err)
	r.t.Cleanup(func() { _ = stream.Close() })
	return stream
}

// fetchLater fetches and reads a whole blob in the background, and sends the outcome on
// the channel.
func (r *rig) fetchLater(request Request, want []byte) <-chan error {
	ctx, done := r.ctx(), make(chan error, 1)
	r.readers.Go(func() {
		stream, err := r.Fetch(ctx, request)
		if err == nil {
			var got []byte
			if got, err = readAll(stream); err == nil && !bytes.Equal(got, want) {
				err = errors.New("the bytes differ")
			}
		}
		done <- err
	})
	return done
}

func readAll(stream *Stream) ([]byte, error) {
	defer stream.Close()
	info, _ := stream.Info()
	return io.ReadAll(stream.Open(0, info.Size))
}

func (r *rig) readsWhole(stream *Stream, want []byte) {
	r.t.Helper()
	if got, err := readAll(stream); err != nil || !bytes.Equal(got, want) {
		r.t.Fatalf("read %d of %d bytes: %v", len(got), len(want), err)
	}
}

func (r *rig) gets(data []byte, hints ...*origin.Server) {
	r.t.Helper()
	r.readsWhole(r.fetch(requestFor(data, hints...)), data)
}

func (r *rig) readsPart(stream *Stream, data []byte, start, end int) {
	r.t.Helper()
	defer stream.Close()
	if got, err := io.ReadAll(stream.Open(int64(start), int64(end-start))); err != nil || !bytes.Equal(got, data[start:end]) {
		r.t.Fatalf("read %d of the %d bytes from %d: %v", len(got), end-start, start, err)
	}
}

// isCut checks that reading the whole stream fails with want before size bytes.
func (r *rig) isCut(stream *Stream, size int, want error) {
	r.t.Helper()
	if got, err := readAll(stream); !errors.Is(err, want) || len(got) >= size {
		r.t.Fatalf("read %d bytes and then %v, want %v", len(got), err, want)
	}
}

// misses checks that a fetch fails with an error whose text has mentions in it.
func (r *rig) misses(request Request, mentions string) {
	r.t.Helper()
	_ = r.missError(request, mentions)
}

func (r *rig) missError(request Request, mentions string) error {
	r.t.Helper()
	stream, err := r.Fetch(r.ctx(), request)
	if err == nil {
		_ = stream.Close()
	}
	if err == nil || !strings.Contains(err.Error(), mentions) {
		r.t.Fatalf("got %v, want an error with %q", err, mentions)
	}
	return err
}

// awaitUsers waits until exactly count requests have joined the downloads of a blob.
func (r *rig) awaitUsers(data []byte, count int) {
	r.t.Helper()
	testkit.Eventually(r.t, "the requests have joined", func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		users := 0
		for _, d := range r.downloads[hashOf(data)] {
			users += d.users
		}
		return users == count
	})
}

// keeps waits for the background work, and checks that the folder has exactly these blobs
// and no temp file.
func (r *rig) keeps(blobs ...[]byte) {
	r.t.Helper()
	r.running.Wait()
	r.awaitCopies()
	for _, data := range blobs {
		blob, err := r.store.Get(hashOf(data))
		must(r.t, err)
		must(r.t, blob.File.Close())
	}
	if files := testkit.Files(r.t, r.dir); len(files) != len(blobs) {
		r.t.Fatalf("the folder has %v, want %d blobs", files, len(blobs))
	}
}

func awaitRequests(t *testing.T, server *origin.Server, count int) {
	t.Helper()
	testkit.Eventually(t, "the server is asked", func() bool { return len(server.Asked()) >= count })
}

// withAndWithoutLength runs a test with a wrapper that leaves a source as it is, and one that drops its length.
func withAndWithoutLength(t *testing.T, test func(*testing.T, func(http.HandlerFunc) http.HandlerFunc)) {
	t.Run("length", func(t *testing.T) { test(t, func(h http.HandlerFunc) http.HandlerFunc { return h }) })
	t.Run("chunked", func(t *testing.T) { test(t, origin.OmitLength) })
}

type framing = func(http.HandlerFunc) http.HandlerFunc
