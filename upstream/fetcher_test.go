package upstream

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"go.uber.org/goleak"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/testkit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	must  = testkit.Must
	small = testkit.Sample("photo.jpg")
	large = testkit.Bytes("large", 3<<20)
)

type rig struct {
	*Fetcher
	t   *testing.T
	dir string
}

func newRig(t *testing.T, storeOptions cache.Options, options Options, sources ...http.HandlerFunc) *rig {
	for _, handler := range sources {
		server := httptest.NewServer(handler)
		t.Cleanup(server.Close)
		address, err := url.Parse(strings.Replace(server.URL, "//", "//user:hunter2@", 1) + "/media")
		must(t, err)
		options.Servers = append(options.Servers, address)
	}
	storeOptions.Path = t.TempDir()
	store, err := cache.Open(storeOptions)
	must(t, err)
	r := &rig{Fetcher: New(store, options), t: t, dir: storeOptions.Path}
	t.Cleanup(func() {
		r.Close()
		must(t, store.Close())
	})
	return r
}

func requestFor(data []byte) Request { return Request{Hash: sha256.Sum256(data)} }

func (r *rig) fetch(data []byte) *Stream {
	r.t.Helper()
	stream, err := r.Fetch(r.t.Context(), requestFor(data))
	must(r.t, err)
	return stream
}

func (r *rig) readsWhole(stream *Stream, want []byte) {
	r.t.Helper()
	defer stream.Close()
	if got, err := io.ReadAll(stream.From(0)); err != nil || !bytes.Equal(got, want) {
		r.t.Fatalf("read %d of %d bytes: %v", len(got), len(want), err)
	}
}

// keeps also shows that no temp file is left.
func (r *rig) keeps(blobs ...[]byte) {
	r.t.Helper()
	r.running.Wait()
	for _, data := range blobs {
		blob, err := r.store.Get(requestFor(data).Hash)
		must(r.t, err)
		must(r.t, blob.File.Close())
	}
	if files := testkit.Files(r.t, r.dir); len(files) != len(blobs) {
		r.t.Fatalf("the folder has %v, want %d blobs", files, len(blobs))
	}
}

func serving(data []byte) http.HandlerFunc { return gated(data, true, nil) }

// gated sends the first 2 MiB, and the rest once gate is closed.
func gated(data []byte, withLength bool, gate <-chan struct{}) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if withLength {
			w.Header().Set("Content-Length", strconv.Itoa(len(data)))
		}
		first := min(len(data), 2<<20)
		_, _ = w.Write(data[:first])
		w.(http.Flusher).Flush()
		if gate != nil {
			select {
			case <-gate:
			case <-r.Context().Done():
				return
			}
		}
		_, _ = w.Write(data[first:])
	}
}

func TestBadSourcesOfASmallBlobArePassedOverUnseen(t *testing.T) {
	var log bytes.Buffer
	r := newRig(t, cache.Options{}, Options{Log: zerolog.New(&log)},
		http.NotFound,
		func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) },
		func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		serving([]byte("<html>a parked domain</html>")),
		gated(testkit.Bytes("wrong", 1<<20), false, nil),
		serving(small),
	)
	stream := r.fetch(small)
	if info, verified := stream.Info(); !verified || info.Type != "image/jpeg" || info.Size != int64(len(small)) {
		t.Errorf("got %+v, verified %v", info, verified)
	}
	r.readsWhole(stream, small)
	r.keeps(small)
	if lines := strings.Count(log.String(), "did not give"); lines != 5 || strings.Contains(log.String(), "hunter2") {
		t.Errorf("the log has %d failures, or a password:\n%s", lines, &log)
	}
}

func TestNothingFound(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{}, http.NotFound, serving([]byte("wrong")))
	if _, err := r.Fetch(t.Context(), requestFor(small)); !errors.Is(err, ErrNotFound) {
		t.Fatalf("got %v", err)
	}
	r.keeps()
}

func TestLargeBlobStreamsToAllFromOneRequest(t *testing.T) {
	for _, withLength := range []bool{true, false} {
		gate := make(chan struct{})
		var asked atomic.Int32
		r := newRig(t, cache.Options{}, Options{}, func(w http.ResponseWriter, r *http.Request) {
			asked.Add(1)
			gated(large, withLength, gate)(w, r)
		})
		first := r.fetch(large)
		_, err := io.CopyN(io.Discard, first.From(0), 2<<20-1)
		must(t, err)
		if _, verified := first.Info(); verified {
			t.Fatal("verified before it has all arrived")
		}
		must(t, first.Close())
		late, idle := r.fetch(large), r.fetch(large)
		close(gate)
		r.readsWhole(late, large)
		r.readsWhole(idle, large)
		r.readsWhole(r.fetch(large), large)
		r.keeps(large)
		if asked.Load() != 1 {
			t.Errorf("the source was asked %d times", asked.Load())
		}
	}
}

func TestWrongLargeBlobNeverCompletesAndTheNextSourceIsTried(t *testing.T) {
	for _, withLength := range []bool{true, false} {
		gate := make(chan struct{})
		r := newRig(t, cache.Options{}, Options{}, gated(testkit.Bytes("wrong", len(large)), withLength, gate), serving(large))
		stream := r.fetch(large)
		close(gate)
		if got, err := io.ReadAll(stream.From(0)); !errors.Is(err, cache.ErrMismatch) || len(got) >= len(large) {
			t.Fatalf("read %d bytes: %v", len(got), err)
		}
		must(t, stream.Close())
		r.readsWhole(r.fetch(large), large)
		r.keeps(large)
	}
}

func TestStalledSourceIsGivenUp(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{}, gated(large, true, make(chan struct{})))
	r.client.stallTimeout = 500 * time.Millisecond
	stream := r.fetch(large)
	if err := stream.Wait(); !errors.Is(err, errStalled) {
		t.Fatalf("got %v", err)
	}
	must(t, stream.Close())
	r.keeps()
}

func TestBlobOverTheCapIsARedirectWithoutCredentials(t *testing.T) {
	for _, withLength := range []bool{true, false} {
		r := newRig(t, cache.Options{}, Options{MaxBytes: int64(len(small)) - 1}, gated(small, withLength, nil))
		_, err := r.Fetch(t.Context(), Request{Hash: requestFor(small).Hash, Extension: "jpg"})
		redirect, ok := errors.AsType[*Redirect](err)
		if !ok || !strings.HasSuffix(redirect.URL, "/media/"+testkit.Hex(small)+".jpg") || strings.Contains(redirect.URL, "@") {
			t.Fatalf("got %v", err)
		}
		r.keeps()
	}
}

func TestBlobThatCannotBeKeptIsStillServed(t *testing.T) {
	r := newRig(t, cache.Options{MaxBytes: 100}, Options{}, serving(small))
	r.readsWhole(r.fetch(small), small)
	r.keeps()
}

func TestProbeDownloadsNothing(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{}, http.NotFound, func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); r.Method != http.MethodHead || r.URL.Path != "/media/"+testkit.Hex(small) || password != "hunter2" {
			t.Errorf("asked %s %s", r.Method, r.URL)
		}
		serving(small)(w, r)
	})
	info, err := r.Probe(t.Context(), Request{Hash: requestFor(small).Hash, Extension: "x/../../admin"})
	if err != nil || info.Size != int64(len(small)) || info.Type != "image/jpeg" {
		t.Errorf("got %+v, %v", info, err)
	}
	r.keeps()
}

func TestCloseEndsFetchesAndTheirReaders(t *testing.T) {
	r := newRig(t, cache.Options{}, Options{}, gated(large, true, make(chan struct{})))
	stream := r.fetch(large)
	r.Close()
	if err := stream.Wait(); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	must(t, stream.Close())
	r.keeps()
}

func TestFetchesAndThoseWaitingAreBounded(t *testing.T) {
	var asked atomic.Int32
	r := newRig(t, cache.Options{}, Options{}, func(_ http.ResponseWriter, r *http.Request) {
		asked.Add(1)
		<-r.Context().Done()
	})
	r.turns = make(chan struct{}, 3)
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	for i := range maxFlights + 1 {
		if _, err := r.Fetch(gone, requestFor([]byte(strconv.Itoa(i)))); errors.Is(err, ErrBusy) != (i == maxFlights) {
			t.Fatalf("fetch %d gave %v", i, err)
		}
	}
	testkit.Eventually(t, "the turns are taken", func() bool { return asked.Load() >= 3 })
	brief, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := r.Probe(brief, requestFor(small)); !errors.Is(err, context.DeadlineExceeded) || asked.Load() != 3 {
		t.Errorf("the probe gave %v, and the source was asked %d times", err, asked.Load())
	}
}
