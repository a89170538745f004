package upstream

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
)

func TestBadSourcesOfASmallBlobArePassedOverUnseen(t *testing.T) {
	data := testkit.Bytes("just small", mib)
	r := start(t, setup{servers: handlers{
		http.NotFound,
		origin.Status(502),
		origin.Cut(0, origin.Serve(data)),
		origin.Serve([]byte("<html>a parked domain</html>")),
		origin.Lie(data),
		origin.OmitLength(origin.Lie(data)),
		origin.With(origin.Serve(data), "Content-Encoding", "br"),
		origin.With(origin.Serve(data), "Content-Encoding", "gzip"),
		origin.Status(206, "Content-Range", "bytes 5-1/3"),
		origin.RedirectTo(""),
		origin.RedirectTo("file://"),
		origin.With(origin.Serve(data), "Content-Type", "model/gltf-binary"),
	}})
	stream := r.fetch(requestFor(data))
	if info, verified := stream.Info(); !verified || info.Type != "model/gltf-binary" || info.Size != mib {
		t.Errorf("got %+v, verified %v", info, verified)
	}
	r.readsWhole(stream, data)
	r.keeps(data)
}

func TestOddSourcesThatHaveTheBlob(t *testing.T) {
	for _, data := range [][]byte{{}, small, large} {
		for name, handler := range map[string]http.HandlerFunc{
			"no length":  origin.OmitLength(origin.Serve(data)),
			"compressed": origin.Compress(data),
			"redirect":   origin.RedirectTo(origin.Start(t, origin.Hold(data)).URL),
		} {
			t.Run(name+"/"+strconv.Itoa(len(data)), func(t *testing.T) {
				r := start(t, setup{servers: handlers{handler}})
				r.gets(data)
				r.keeps(data)
			})
		}
	}
}

func TestGzipFileCalledAnEncodingIsKeptAsItIs(t *testing.T) {
	var file bytes.Buffer
	writer := gzip.NewWriter(&file)
	_, _ = writer.Write(small)
	must(t, writer.Close())
	start(t, setup{servers: handlers{origin.With(origin.Serve(file.Bytes()), "Content-Encoding", "x-gzip", "Content-Type", "application/gzip")}}).gets(file.Bytes())
}

func TestLargeBlobStreamsToAllFromOneRequest(t *testing.T) {
	withAndWithoutLength(t, func(t *testing.T, frame framing) {
		gate := make(chan struct{})
		r := start(t, setup{servers: handlers{frame(origin.Pause(2*mib, gate, origin.Serve(large)))}})
		first := r.fetch(requestFor(large))
		if _, verified := first.Info(); verified {
			t.Fatal("verified before it has all arrived")
		}
		r.readsPart(first, large, 0, 2*mib-1)
		late, asleep := r.fetch(Request{Hash: hashOf(large), Extension: "mp4", Via: "edge"}), r.fetch(requestFor(large))
		close(gate)
		r.readsWhole(late, large)
		r.gets(large)
		r.readsWhole(asleep, large)
		r.keeps(large)
		r.servers[0].WasAsked(t, "GET")
	})
}

func TestDownloadGoesOnWhenEveryoneHasLeft(t *testing.T) {
	gate := make(chan struct{})
	r := start(t, setup{servers: handlers{origin.Pause(100, gate, origin.Cut(mib, origin.IgnoreRange(origin.Serve(large)))), origin.Serve(large)}})
	ctx, cancel := context.WithCancel(t.Context())
	stream, err := r.Fetch(ctx, requestFor(large))
	must(t, err)
	cancel()
	must(t, stream.Close())
	close(gate)
	r.keeps(large)
}

func TestWrongLargeBlobIsCutAndTheNextRequestSkipsItsSource(t *testing.T) {
	for name, wrong := range map[string]http.HandlerFunc{
		"changed": origin.Lie(large), "short": origin.Serve(large[:2*mib+5]), "long": origin.Serve(append(bytes.Clone(large), "more"...)),
	} {
		t.Run(name, func(t *testing.T) {
			withAndWithoutLength(t, func(t *testing.T, frame framing) {
				gate := make(chan struct{})
				r := start(t, setup{servers: handlers{frame(origin.Pause(2*mib, gate, wrong)), origin.Serve(large)}})
				stream := r.fetch(requestFor(large))
				close(gate)
				r.isCut(stream, len(large)+4, cache.ErrMismatch)
				r.keeps()
				r.gets(large)
				r.keeps(large)
				r.servers[0].WasAsked(t, "GET")
			})
		})
	}
}

func TestLiarGetsAnotherChanceOnlyLastAndVerifiedFirst(t *testing.T) {
	gate := make(chan struct{})
	r := start(t, setup{servers: handlers{origin.InTurn(origin.Pause(100, gate, origin.Lie(large)), origin.Serve(large)), http.NotFound}})
	stream := r.fetch(requestFor(large))
	close(gate)
	r.isCut(stream, len(large), cache.ErrMismatch)
	r.misses(requestFor(large), "wrong bytes")
	r.clock.Advance(failureTTL)
	stream = r.fetch(requestFor(large))
	if _, verified := stream.Info(); !verified {
		t.Error("its bytes were sent unverified")
	}
	r.servers[1].WasAsked(t, "GET", "GET")
}

func TestRightBytesUnderTooLongALengthAreKept(t *testing.T) {
	gate := make(chan struct{})
	padded := append(bytes.Clone(large), make([]byte, 100)...)
	r := start(t, setup{servers: handlers{origin.InTurn(origin.Pause(100, gate, origin.Cut(len(large), origin.Serve(padded))), http.NotFound)}})
	stream := r.fetch(requestFor(large))
	close(gate)
	r.isCut(stream, len(padded), errOtherSize)
	r.keeps(large)
}

func TestSilentSourceHasTheNextStartedBesideIt(t *testing.T) {
	for name, silent := range map[string]http.HandlerFunc{
		"no answer": origin.Hang, "no body": origin.Pause(0, nil, origin.Serve(small)), "drip": origin.Drip(0, origin.Serve(large[:mib])),
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, setup{servers: handlers{silent, origin.Serve(small)}, hedge: brief})
			r.gets(small)
			r.keeps(small)
		})
	}
}

func TestSilenceDoesNotCountAgainstASourceIfTheClientLeaves(t *testing.T) {
	for name, c := range map[string]struct {
		silent http.HandlerFunc
		probe  bool
	}{"no answer": {origin.Hang, false}, "no body": {origin.Pause(0, nil, origin.Serve(small)), false}, "HEAD": {origin.Hang, true}} {
		t.Run(name, func(t *testing.T) {
			ctx, leave := context.WithCancel(t.Context())
			defer leave()
			r := start(t, setup{hedge: brief, servers: handlers{func(w http.ResponseWriter, request *http.Request) {
				time.AfterFunc(3*brief, leave)
				c.silent(w, request)
			}}})
			if c.probe {
				_, _ = r.Probe(ctx, requestFor(small))
			} else {
				_, _ = r.Fetch(ctx, requestFor(small))
			}
			r.running.Wait()
			if health := r.Status().Servers[0]; health.Requests == 0 || health.Failures > 0 {
				t.Errorf("got %+v", health)
			}
		})
	}
}

func TestSlowSourceStillWinsWhenTheNextLacksTheBlob(t *testing.T) {
	gate := make(chan struct{})
	r := start(t, setup{servers: handlers{origin.Wait(gate, origin.Serve(small)), http.NotFound}, hedge: brief})
	done := r.fetchLater(requestFor(small), small)
	awaitRequests(t, r.servers[1], 1)
	close(gate)
	must(t, <-done)
}

func TestBlobOverTheCapIsARedirect(t *testing.T) {
	for name, handler := range map[string]http.HandlerFunc{
		"length": origin.Serve(large), "chunked": origin.OmitLength(origin.Serve(large)), "compressed": origin.Compress(make([]byte, 50*mib)),
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, setup{Options: Options{MaxBytes: mib}, servers: handlers{handler}})
			for range 2 {
				r.misses(Request{Hash: hashOf(large), Extension: "mp4"}, "must be fetched from "+r.servers[0].URL+"/"+testkit.Hex(large)+".mp4")
			}
			r.keeps()
			r.servers[0].WasAsked(t, "GET")
		})
	}
}

func TestCapHoldsOnceSendingHasBegun(t *testing.T) {
	gate := make(chan struct{})
	r := start(t, setup{Options: Options{MaxBytes: 2 * mib}, servers: handlers{origin.OmitLength(origin.Pause(2*mib, gate, origin.Serve(large)))}})
	stream := r.fetch(requestFor(large))
	close(gate)
	r.isCut(stream, 2*mib+1, ErrTooLarge)
	r.misses(requestFor(large), "must be fetched from")
	r.keeps()
}

func TestFalseLengthOverTheCapDoesNotHideAnHonestSource(t *testing.T) {
	start(t, setup{Options: Options{MaxBytes: mib}, servers: handlers{origin.Serve(large), origin.Serve(small)}}).gets(small)
	start(t, setup{Options: Options{MaxBytes: mib}, servers: handlers{origin.Serve(large), origin.Hang}}).misses(requestFor(large), "must be fetched from")
}

func TestBlobThatCannotBeKeptIsStillServed(t *testing.T) {
	for name, s := range map[string]setup{
		"larger than the store": {store: cache.Options{MaxBytes: 100}},
		"disk low":              {store: lowDisk},
		"no temp space":         {Options: Options{MaxTempBytes: 1000}},
	} {
		t.Run(name, func(t *testing.T) {
			withAndWithoutLength(t, func(t *testing.T, frame framing) {
				s.servers = handlers{origin.Lie(small), frame(origin.IgnoreRange(origin.Hold(small, large)))}
				r := start(t, s)
				r.gets(small)
				r.gets(large)
				r.readsPart(r.fetch(requestFor(large)), large, 2*mib, 2*mib+10)
				if s.MaxTempBytes > 0 {
					r.keeps(small) // which arrives in memory
				} else {
					r.keeps()
				}
			})
		})
	}
}

func TestTempSpaceRunningOutMidwayCostsOnlyTheCopy(t *testing.T) {
	r := start(t, setup{Options: Options{MaxTempBytes: 2 * mib}, servers: handlers{origin.Hold(large)}})
	r.gets(large)
	r.keeps()
	if asked := r.servers[0].Asked(); len(asked) != 2 || !strings.HasPrefix(asked[1], "GET bytes=") {
		t.Errorf("the server was asked %q", asked)
	}
}

func TestWrongBytesThatOnlyPassThroughAreCutToo(t *testing.T) {
	withAndWithoutLength(t, func(t *testing.T, frame framing) {
		r := start(t, setup{store: lowDisk, servers: handlers{frame(origin.IgnoreRange(origin.Lie(large))), origin.Serve(large)}})
		r.isCut(r.fetch(requestFor(large)), len(large)+1, cache.ErrMismatch)
		r.gets(large)
	})
}

func TestOperatorsPasswordGoesOnlyToItsServer(t *testing.T) {
	var log bytes.Buffer
	elsewhere := origin.Start(t, origin.Lie(small))
	own := origin.Start(t, origin.RedirectTo(elsewhere.URL))
	r := start(t, setup{Options: Options{Servers: []*url.URL{parseURL(t, "http://user:hunter2@"+own.Host()+"/media")}, Log: zerolog.New(zerolog.SyncWriter(&log))}})
	err := r.missError(Request{Hash: hashOf(small), Extension: "x/../../admin"}, "wrong bytes")
	first, second := own.Requests()[0], elsewhere.Requests()[0]
	if _, password, _ := first.BasicAuth(); password != "hunter2" || first.URL.Path != "/media/"+testkit.Hex(small) {
		t.Errorf("its server was asked for %s with %q", first.URL, password)
	}
	if second.Header.Get("Authorization")+second.Referer() != "" || second.Header.Get("CDN-Loop") == "" {
		t.Errorf("the other server got %v", second.Header)
	}
	r.keeps()
	if said := log.String() + err.Error() + r.Status().Servers[0].URL; !strings.Contains(said, `"warn"`) || strings.Contains(said, "hunter2") {
		t.Errorf("it said: %s", said)
	}
}

func TestConnectionsAreUsedAgain(t *testing.T) {
	blobs := [][]byte{small, large, testkit.Bytes("third", 100)}
	r := start(t, setup{servers: handlers{origin.Hold(blobs...)}})
	for i, data := range blobs {
		r.misses(requestFor([]byte{byte(i)}), "no upstream")
		r.gets(data)
	}
	for _, request := range r.servers[0].Requests() {
		if first := r.servers[0].Requests()[0].RemoteAddr; request.RemoteAddr != first {
			t.Fatalf("requests came from %s and %s", first, request.RemoteAddr)
		}
	}
}

func TestCloseEndsDownloadsAndTheirReaders(t *testing.T) {
	r := start(t, setup{servers: handlers{origin.Pause(mib, nil, origin.Serve(large))}})
	stream := r.fetch(requestFor(large))
	r.Close()
	if _, err := io.ReadAll(stream.Open(0, int64(len(large)))); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	must(t, stream.Close())
	r.keeps()
}

func TestOneSlowHostCannotTakeAllSlots(t *testing.T) {
	r := start(t, setup{servers: handlers{origin.Hold(large)}})
	r.guarded.requests = limit.NewSemaphore(3, 2)
	slow, other := origin.Start(t, origin.Hang), origin.Start(t, origin.Hang)
	for i := range 5 {
		r.fetchLater(requestFor([]byte{byte(i)}, slow), nil)
	}
	awaitRequests(t, slow, 2)
	r.gets(small, origin.Start(t, origin.Serve(small)))
	r.fetchLater(requestFor([]byte("last"), other), nil)
	awaitRequests(t, other, 1)
	r.gets(large)
	slow.WasAsked(t, "GET", "GET")
}

func TestNoSlotInTimeIsBusy(t *testing.T) {
	r := start(t, setup{servers: handlers{origin.Hang}})
	r.trusted.requests, r.timing.slotWait = limit.NewSemaphore(1, 1), 10*brief
	r.fetchLater(requestFor(large), nil)
	awaitRequests(t, r.servers[0], 1)
	if err := r.missError(requestFor(small), "too many"); !errors.Is(err, ErrBusy) || errors.Is(err, ErrNotFound) {
		t.Errorf("got %v", err)
	}
}
