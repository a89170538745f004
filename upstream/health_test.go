package upstream

import (
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func (r *rig) isInState(want string) Health {
	r.t.Helper()
	health := r.Status().Servers[0]
	if health.State != want {
		r.t.Fatalf("the server is %+v, want %s", health, want)
	}
	return health
}

func TestAbsenceIsRememberedForAMinutePerBlobAndSource(t *testing.T) {
	r := start(t, setup{servers: handlers{origin.InTurn(http.NotFound, origin.Hold(small, large))}})
	for range 2 {
		if err := r.missError(requestFor(small), "no upstream"); errors.Is(err, ErrSourceFailed) {
			t.Errorf("got %v", err)
		}
		r.clock.Advance(failureTTL/2 - time.Second)
	}
	if _, err := r.Probe(r.ctx(), requestFor(small)); !errors.Is(err, ErrNotFound) {
		t.Errorf("a probe gave %v", err)
	}
	if _, err := r.Probe(r.ctx(), requestFor(small, origin.Start(t, origin.Hold(small)))); err != nil {
		t.Errorf("with another source a probe gave %v", err)
	}
	r.gets(large)
	r.servers[0].WasAsked(t, "GET", "GET")
	r.clock.Advance(2 * time.Second)
	r.gets(small)
}

func TestFailureIsNeverRememberedAsAbsence(t *testing.T) {
	for mentions, failure := range map[string]http.HandlerFunc{
		"in time": origin.Hang, "status 500": origin.Status(500), "status 403": origin.Status(403),
		"its own sources": origin.Status(404, "Retry-After", "10"),
	} {
		r := start(t, setup{servers: handlers{origin.InTurn(failure, origin.Hold(small))}})
		if mentions == "in time" {
			r.timing.header = 25 * brief
		}
		if err := r.missError(requestFor(small), mentions); !errors.Is(err, ErrNotFound) || !errors.Is(err, ErrSourceFailed) {
			t.Errorf("got %v", err)
		}
		r.gets(small)
	}
}

func TestSourceThatKeepsFailingIsAskedLastForAWhile(t *testing.T) {
	var blobs [][]byte
	for i := range failingStreak + 3 {
		blobs = append(blobs, []byte(strconv.Itoa(i)))
	}
	fail := origin.Status(500)
	r := start(t, setup{servers: handlers{origin.InTurn(fail, fail, fail, origin.Hold(blobs...)), origin.Hold(blobs...)}})
	r.isInState("untried")
	for _, data := range blobs[:failingStreak+2] {
		r.gets(data)
	}
	if h := r.isInState("failing"); h.Requests != failingStreak || h.Failures != failingStreak || h.LastError != "it answered with status 500" {
		t.Errorf("got %+v", h)
	}
	r.clock.Advance(failingTime)
	r.isInState("unsteady")
	r.gets(blobs[failingStreak+2])
	if h := r.isInState("ok"); h.Latency <= 0 || !h.LastSuccess.Equal(r.clock.Now()) {
		t.Errorf("got %+v", h)
	}
}

func TestSourceThatOnlyEverLosesCountsAsFailing(t *testing.T) {
	answered := func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(brief) // so that the other has been silent for longer than the hedge
		origin.Serve(small)(w, r)
	}
	r := start(t, setup{servers: handlers{origin.Hang, answered}, hedge: brief})
	testkit.Eventually(t, "it is failing", func() bool {
		_, err := r.Probe(r.ctx(), requestFor(small))
		must(t, err)
		return r.Status().Servers[0].State == "failing"
	})
}

func TestRetryAfterIsHonoured(t *testing.T) {
	for header, rest := range map[string]time.Duration{"120": 2 * time.Minute, "date": 2 * time.Minute, "9999999999999": maxRetryAfter} {
		var r *rig
		r = start(t, setup{servers: handlers{origin.InTurn(func(w http.ResponseWriter, request *http.Request) {
			if header == "date" {
				origin.Status(503, "Retry-After", r.clock.Now().Add(rest).UTC().Format(http.TimeFormat))(w, request)
			} else {
				origin.Status(429, "Retry-After", header)(w, request)
			}
		}, origin.Hold(small))}})
		r.misses(requestFor(large), "status")
		r.clock.Advance(rest - time.Second)
		r.misses(requestFor(small), "pause")
		r.isInState("resting")
		r.clock.Advance(time.Second)
		r.gets(small)
	}
}

func TestProbeDownloadsNothing(t *testing.T) {
	r := start(t, setup{servers: handlers{origin.Hang, http.NotFound, origin.Hold(small)}, hedge: brief})
	info, err := r.Probe(r.ctx(), Request{Hash: hashOf(small), Extension: "jpg"})
	if err != nil || info.Size != int64(len(small)) || info.Type != "image/jpeg" {
		t.Errorf("got %+v, %v", info, err)
	}
	r.servers[2].WasAsked(t, "HEAD")
	r.keeps()
}

func TestProbeOfASourceWithNoHeadOrNoLength(t *testing.T) {
	for _, head := range (handlers{origin.Status(405), origin.Status(403), origin.Status(200)}) {
		r := start(t, setup{servers: handlers{origin.InTurn(head, origin.Hold(large))}})
		if info, err := r.Probe(r.ctx(), requestFor(large)); err != nil || info.Size != int64(len(large)) {
			t.Errorf("got %+v, %v", info, err)
		}
		r.servers[0].WasAsked(t, "HEAD", "GET bytes=0-0")
	}
	r := start(t, setup{servers: handlers{origin.IgnoreRange(origin.OmitLength(origin.Hold(large)))}})
	if info, err := r.Probe(r.ctx(), Request{Hash: hashOf(large), Size: 5}); err != nil || info.Size != 5 {
		t.Errorf("got %+v, %v", info, err)
	}
}

func TestRedirectModes(t *testing.T) {
	for mode, kept := range map[Mode][][]byte{RedirectOnly: nil, RedirectAndCache: {small}} {
		r := start(t, setup{Options: Options{Mode: mode, MaxBytes: mib}, servers: handlers{http.NotFound, origin.Hold(small, large)}})
		r.misses(requestFor([]byte("absent")), "no upstream")
		for _, data := range [][]byte{large, small} {
			r.misses(requestFor(data), "must be fetched from "+r.servers[1].URL+"/"+testkit.Hex(data))
		}
		r.keeps(kept...)
		if asked := r.servers[1].Asked(); len(asked) != 3+len(kept) {
			t.Errorf("%s: the server was asked %q", mode, asked)
		}
	}
}

func TestCachingBehindARedirectPassesOverALiar(t *testing.T) {
	r := start(t, setup{Options: Options{Mode: RedirectAndCache}, servers: handlers{origin.Lie(large), origin.Serve(large)}})
	r.misses(requestFor(large), "must be fetched from")
	r.keeps(large)
}

func TestSourceWithAPasswordIsProxiedInRedirectMode(t *testing.T) {
	server := origin.Start(t, origin.Hold(small))
	start(t, setup{Options: Options{Mode: RedirectOnly, Servers: []*url.URL{parseURL(t, "http://me:secret@"+server.Host())}}}).gets(small)
}

func TestBoundedMapKeepsToItsSize(t *testing.T) {
	const size = 100
	m := newBoundedMap[int](size)
	for i := range 100 * size {
		m.set(strconv.Itoa(i), i)
	}
	if newest, _ := m.get(strconv.Itoa(100*size - 1)); m.entries.EstimatedSize() > size || newest == 0 {
		t.Errorf("it has %d entries, and the newest is %d", m.entries.EstimatedSize(), newest)
	}
}
