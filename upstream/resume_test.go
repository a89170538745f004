package upstream

import (
	"fmt"
	"io"
	"net/http"
	"testing"
	"testing/synctest"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/pause"
	"github.com/drupe-cache/drupe/internal/test/origin"
)

func TestCutSourceIsResumedByRange(t *testing.T) {
	withAndWithoutLength(t, func(t *testing.T, frame framing) {
		r := start(t, setup{servers: handlers{frame(origin.Cut(mib+mib/2, origin.Serve(large))), origin.Serve(large)}})
		r.gets(large)
		r.keeps(large)
		r.servers[0].WasAsked(t, "GET", "GET bytes=1572864-")
		r.servers[1].WasAsked(t)
	})
}

func TestSmallBlobIsResumedToo(t *testing.T) {
	r := start(t, setup{servers: handlers{origin.Cut(len(small)-100, origin.Serve(small))}})
	r.gets(small)
	r.servers[0].WasAsked(t, "GET", fmt.Sprintf("GET bytes=%d-", len(small)-100))
}

func TestDeadSourceIsResumedFromTheNextThatFits(t *testing.T) {
	for name, next := range map[string]http.HandlerFunc{
		"ranges":    origin.Serve(large),
		"no ranges": origin.IgnoreRange(origin.Serve(large)),
		"gzip":      origin.Compress(large),
		"short ranges": func(w http.ResponseWriter, r *http.Request) {
			var first int
			_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-", &first)
			r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", first, first+retryResetBytes))
			origin.Serve(large)(w, r)
		},
	} {
		t.Run(name, func(t *testing.T) {
			gate := make(chan struct{})
			dying := origin.InTurn(origin.Pause(100, gate, origin.Cut(mib, origin.Serve(large))), origin.Status(500))
			r := start(t, setup{servers: handlers{dying, http.NotFound, origin.Serve(large[:2*mib]), next}})
			stream := r.fetch(requestFor(large))
			close(gate)
			r.readsWhole(stream, large)
			r.keeps(large)
		})
	}
}

func TestSourceThatFallsBehindIsHedgedByTheNext(t *testing.T) {
	for name, slow := range map[string]http.HandlerFunc{
		"stall": origin.Pause(mib, nil, origin.Serve(large)), "drip": origin.Drip(mib, origin.Serve(large)),
	} {
		t.Run(name, func(t *testing.T) {
			gate := make(chan struct{})
			r := start(t, setup{servers: handlers{slow, origin.Wait(gate, origin.Serve(large))}, hedge: brief})
			stream := r.fetch(requestFor(large))
			close(gate)
			r.readsWhole(stream, large)
			r.keeps(large)
			if asked := r.servers[1].Asked(); asked[len(asked)-1] == "GET" {
				t.Errorf("the next was asked %q", asked)
			}
		})
	}
}

func TestOnlySourceIsAskedAgainWhenItStalls(t *testing.T) {
	r := start(t, setup{servers: handlers{origin.InTurn(origin.Pause(mib, nil, origin.Serve(large)), origin.Serve(large))}, hedge: brief})
	r.timing.reconnect = brief
	r.gets(large)
	r.keeps(large)
}

func TestSourceThatRecoversKeepsItsPlace(t *testing.T) {
	gate := make(chan struct{})
	r := start(t, setup{servers: handlers{origin.Pause(mib, gate, origin.Serve(large)), origin.Hang}, hedge: brief})
	stream := r.fetch(requestFor(large))
	awaitRequests(t, r.servers[1], 1)
	close(gate)
	r.readsWhole(stream, large)
	r.servers[0].WasAsked(t, "GET")
}

func TestHopelessSourceIsGivenUp(t *testing.T) {
	for name, c := range map[string]struct {
		handler http.HandlerFunc
		want    error
	}{
		"stall":            {origin.Pause(mib, nil, origin.Serve(large)), errStalled},
		"drip":             {origin.Drip(mib, origin.Serve(large)), errStalled},
		"a byte at a time": {origin.Cut(1, origin.Serve(large)), io.ErrUnexpectedEOF},
		"never further":    {origin.Cut(mib, origin.IgnoreRange(origin.Serve(large))), io.ErrUnexpectedEOF},
	} {
		t.Run(name, func(t *testing.T) {
			gate := make(chan struct{})
			r := start(t, setup{servers: handlers{origin.InTurn(origin.Pause(1, gate, c.handler), c.handler)}})
			r.timing.stall = 25 * brief
			stream := r.fetch(requestFor(large))
			close(gate)
			r.isCut(stream, len(large), c.want)
			r.keeps()
			if asked := len(r.servers[0].Asked()); asked > 3*maxRetries {
				t.Errorf("it was asked %d times", asked)
			}
		})
	}
}

func TestWrongBytesFromTwoSourcesAreSortedOutByTheNextRequest(t *testing.T) {
	gate := make(chan struct{})
	wrongStart := append([]byte("x"), large[1:]...)
	r := start(t, setup{servers: handlers{origin.Pause(100, gate, origin.Cut(mib, origin.IgnoreRange(origin.Serve(wrongStart)))), origin.Serve(large)}})
	stream := r.fetch(requestFor(large))
	close(gate)
	r.isCut(stream, len(large), cache.ErrMismatch)
	r.gets(large)
	r.keeps(large)
}

func TestColdRangesDoNotWaitForTheDownload(t *testing.T) {
	gate := make(chan struct{})
	r := start(t, setup{servers: handlers{origin.InTurn(origin.Pause(1000, gate, origin.Serve(large)), origin.Serve(large))}})
	size := len(large)
	for _, part := range [][2]int{{0, 2}, {5000, 6000}, {2 * mib, size}, {size - 100, size}} {
		r.readsPart(r.fetch(requestFor(large)), large, part[0], part[1])
	}
	close(gate)
	r.keeps(large)
	r.servers[0].WasAsked(t, "GET", "GET bytes=5000-5999", "GET bytes=2097152-3145727", "GET bytes=3145628-3145727")
}

func TestSeekGoesBackToTheDownloadWhenThatCatchesUp(t *testing.T) {
	gate := make(chan struct{})
	r := start(t, setup{servers: handlers{origin.InTurn(origin.Pause(1000, gate, origin.Serve(large)), origin.Pause(1000, nil, origin.Serve(large)))}})
	stream := r.fetch(requestFor(large))
	part := stream.Open(2*mib, mib)
	_, err := io.CopyN(io.Discard, part, 1000)
	must(t, err)
	close(gate)
	if rest, err := io.ReadAll(part); err != nil || string(rest) != string(large[2*mib+1000:]) {
		t.Errorf("read %d more bytes: %v", len(rest), err)
	}
}

func TestSeekWaitsForTheDownloadWhereNoSourceServesRanges(t *testing.T) {
	gate := make(chan struct{})
	r := start(t, setup{servers: handlers{origin.IgnoreRange(origin.Pause(1000, gate, origin.Serve(large)))}})
	stream := r.fetch(requestFor(large))
	go func() {
		awaitRequests(t, r.servers[0], 2)
		close(gate)
	}()
	r.readsPart(stream, large, 2*mib, 2*mib+10)
	r.keeps(large)
}

func TestSizeIsMeasuredOnceWhereTheSourceGivesNone(t *testing.T) {
	gate := make(chan struct{})
	r := start(t, setup{servers: handlers{origin.OmitLength(origin.Pause(2*mib, gate, origin.Serve(large)))}})
	streams := []*Stream{r.fetch(requestFor(large)), r.fetch(requestFor(large))}
	for _, stream := range streams {
		stream.Measure()
		if info, verified := stream.Info(); verified || info.Size != int64(len(large)) {
			t.Errorf("got %+v", info)
		}
	}
	close(gate)
	r.readsWhole(streams[0], large)
	r.servers[0].WasAsked(t, "GET", "GET bytes=0-0")
}

func TestSizeThatProvesTooShortNeverCompletes(t *testing.T) {
	gate := make(chan struct{})
	r := start(t, setup{servers: handlers{origin.InTurn(origin.OmitLength(origin.Pause(2*mib, gate, origin.Serve(large))), origin.Serve(large[:2*mib+5]))}})
	stream := r.fetch(requestFor(large))
	stream.Measure()
	close(gate)
	r.isCut(stream, 2*mib+5, errOtherSize)
	r.keeps(large)
}

func TestKnownLiarIsNoFallback(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate := make(chan struct{})
		r := start(t, setup{hedge: brief, pipes: true, servers: handlers{origin.Lie(large), origin.IgnoreRange(origin.Pause(mib, gate, origin.Serve(large)))}})
		r.negativeCache.penalize(hashOf(large), r.servers[0].URL, penaltyVerifyFirst)
		r.fetch(requestFor(large))
		r.running.Go(func() {
			// synctest's time moves only when every goroutine is blocked. So when this ends, the
			// hedged request and the seek have both tried every source that they would.
			_ = pause.For(r.closing, 5*brief)
			close(gate)
		})
		r.readsPart(r.fetch(requestFor(large)), large, 3*mib-10, 3*mib)
		r.keeps(large)
	})
}

func TestOneFailedSeekDoesNotMakeLaterOnesWait(t *testing.T) {
	r := start(t, setup{servers: handlers{
		origin.IgnoreRange(origin.Pause(1000, nil, origin.Serve(large))), origin.InTurn(origin.Status(500), origin.Serve(large)),
	}})
	stream := r.fetch(requestFor(large))
	if first := (&reader{Stream: stream, offset: 2 * mib, end: 3 * mib}); first.openDirectFetch(r.ctx(), true) != nil {
		t.Fatal("the first seek found a source")
	}
	r.readsPart(stream, large, 2*mib, 3*mib)
}
